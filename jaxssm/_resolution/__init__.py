"""Resolve: turn a bound model into the system of matrices that the engine runs."""
