"""The public verbs: each reads its options, runs a function of the resolved model, and labels."""
