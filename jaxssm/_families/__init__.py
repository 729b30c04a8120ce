"""The distributions of the observations."""
