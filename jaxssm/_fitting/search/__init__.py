"""Coordinates without units or bounds, and the search for an optimum in them."""
