"""Try five models on the series in the standard input, look at one, forecast, and hold out a year.

The arguments are the library, `jaxssm` or `statsmodels`, and the models, `structural` or `arima`.
"""

import sys
import warnings

import numpy as np

ORDERS = [
    ((0, 1, 1), (0, 0, 0, 0)),
    ((2, 1, 0), (0, 0, 0, 0)),
    ((0, 1, 1), (0, 1, 1, 12)),
    ((1, 1, 0), (0, 1, 1, 12)),
    ((1, 1, 0), (1, 1, 0, 12)),
]


def with_jaxssm(y, kind):
    import jax

    import jaxssm as ssm

    jax.config.update("jax_enable_x64", True)
    if kind == "arima":
        models = [ssm.Model(ssm.ARIMA(*orders), ssm.Gaussian(0)) for orders in ORDERS]
    else:
        level, trend, season = ssm.Trend(), ssm.Trend(2), ssm.Seasonal(12)
        sums = level, trend, trend + season, trend + ssm.Seasonal(12, harmonics=3)
        models = list(map(ssm.Model, (*sums, level + season + ssm.ARIMA((1, 0, 0)))))
    fits = [ssm.fit(model, y) for model in models]
    print(*(fit.summary() for fit in fits))
    chosen = fits[2].model
    print(ssm.smooth(chosen, y).component("arima" if kind == "arima" else "level").mean[-1])
    print(ssm.diagnose(chosen, y), [ssm.forecast(chosen, y, h).upper[-1] for h in (12, 24)])
    return ssm.forecast(ssm.fit(models[2], y[:-12]).model, y[:-12], 12).mean


def with_statsmodels(y, kind):
    from statsmodels.tsa.statespace import sarimax, structural

    warnings.simplefilter("ignore")
    if kind == "arima":
        make = sarimax.SARIMAX
        models = [{"order": order, "seasonal_order": seasonal} for order, seasonal in ORDERS]
    else:
        make, trend = structural.UnobservedComponents, {"level": "lltrend"}
        models = [
            {"level": "llevel"},
            trend,
            {**trend, "seasonal": 12},
            {**trend, "freq_seasonal": [{"period": 12, "harmonics": 3}]},
            {"level": "llevel", "seasonal": 12, "autoregressive": 1},
        ]

    def fit(model, y):
        return make(y, use_exact_diffuse=True, **model).fit(disp=False)

    fits = [fit(model, y) for model in models]
    print(*(each.summary() for each in fits))
    chosen = fits[2]
    print(chosen.smoothed_state[0, -1], chosen.test_normality("jarquebera"))
    print(chosen.test_serial_correlation("ljungbox")[0, 1, -1])
    print([chosen.get_forecast(h).conf_int()[-1] for h in (12, 24)])
    return fit(models[2], y[:-12]).forecast(12)


library, kind = sys.argv[1:]
run = {"jaxssm": with_jaxssm, "statsmodels": with_statsmodels}[library]
print(*np.asarray(run(np.log(np.loadtxt(sys.stdin)), kind)))
