"""`fit` and `Trainable`: their arguments, and what a fit shows."""
