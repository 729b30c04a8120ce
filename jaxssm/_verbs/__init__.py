"""The public verbs: each reads its input, then runs one compiled program."""
