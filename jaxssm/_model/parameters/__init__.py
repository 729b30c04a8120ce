"""A whole model as a pytree: its parts, its leaves and its parameters."""
