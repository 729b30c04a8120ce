"""Unknown parameters: their placeholders, their roles, and the parts of a model that hold them."""
