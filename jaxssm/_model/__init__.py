"""The public `Model` and `StateSpace`."""
