"""Speed and accuracy beside statsmodels, dynamax and KFAS. Run `python -m benchmarks --help`."""
