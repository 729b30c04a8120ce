"""Non-Gaussian observations: the mode, and importance sampling around it."""
