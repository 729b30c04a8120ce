"""Maximum likelihood for one series: the objective, the search and the uncertainty."""
