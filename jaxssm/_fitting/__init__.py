"""Maximum likelihood, for one series or many."""
