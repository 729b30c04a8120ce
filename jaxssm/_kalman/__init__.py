"""The linear Gaussian engine: filter, smoother, adjoint and simulation.

Letters follow Durbin and Koopman (2012), "DK". docs/method.md states the recursions.
"""
