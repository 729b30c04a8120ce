"""Summaries, data frames and plots."""
