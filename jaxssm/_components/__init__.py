"""The components whose sum is a model's signal: trends, seasonals, regressions and so on."""
