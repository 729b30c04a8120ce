"""How a function becomes a compiled program."""
