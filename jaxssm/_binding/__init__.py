"""Bind: check a model against its data, and line its inputs up with them."""
