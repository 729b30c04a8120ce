"""Fit the series in the standard input, and forecast a year."""

import sys

import numpy as np
from statsmodels.tsa.statespace.structural import UnobservedComponents

y = np.log(np.loadtxt(sys.stdin))
fit = UnobservedComponents(y, "lltrend", seasonal=12, use_exact_diffuse=True).fit(disp=False)
ahead = fit.get_forecast(12)
print(*np.concatenate([ahead.predicted_mean, *ahead.conf_int().T]))
