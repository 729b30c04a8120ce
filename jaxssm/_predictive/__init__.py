"""Predictive distributions, reduced to means, medians and intervals."""
