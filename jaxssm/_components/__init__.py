"""The components that a signal is the sum of."""
