"""Models: matrices, families, components and unknowns."""
