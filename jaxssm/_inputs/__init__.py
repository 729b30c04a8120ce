"""Turn arrays, series, dates and regressors, as users hold them, into numbers and labels."""
