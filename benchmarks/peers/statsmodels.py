"""The tasks in statsmodels, with exact diffuse initialisation.

It runs and is timed in worker processes with one BLAS thread. With matrices this small, several
threads can make it ten times slower on a busy machine. JAX's process keeps its own settings.
"""

import functools
import multiprocessing
import os
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, SMOOTHER_STATE_COV
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

from ..timing import Arm, python_arm

TASKS = "value", "gradient", "smooth", "fit"
DIFFUSE = True

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

# In a worker, the arms that it has been asked to make.
_arms = []


class Dense(MLEModel):
    """Given Z and T, with the diagonals of H and Q as parameters."""

    def __init__(self, y, Z, T):
        super().__init__(y, k_states=len(T), initialization="diffuse")
        self["design"], self["transition"], self["selection"] = Z, T, np.eye(len(T))
        self.ssm.filter_univariate = True

    @property
    def start_params(self):
        return np.ones(self.k_endog + self.k_states)

    def transform_params(self, unconstrained):
        return unconstrained**2

    def untransform_params(self, constrained):
        return constrained**0.5

    def update(self, params, **options):
        params = super().update(params, **options)
        self["obs_cov"] = np.diag(params[: self.k_endog])
        self["state_cov"] = np.diag(params[self.k_endog :])


def _model(kind, y, details):
    """The model, and how many of its states are diffuse."""
    if kind == "airline":
        orders = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 12)}
        return SARIMAX(y, **orders, use_exact_diffuse=True), 13
    if kind == "dense":
        model = Dense(y, details["Z"], details["T"])
    else:
        model = UnobservedComponents(y, **details["options"], use_exact_diffuse=True)
    return model, model.k_states


def _loglik(model, theta, diffuse):
    """statsmodels counts the 2 pi term for the diffuse observations too."""
    return model.loglike(theta) + diffuse * np.log(2 * np.pi) / 2


def _fit(model):
    """Only the estimates, without the smoothing and standard errors of a results object."""
    with warnings.catch_warnings(action="ignore"):
        return model.fit(disp=False, maxiter=1000, return_params=True)


def _add_arm(kind, y, details, theta, task, proper):
    model, diffuse = _model(kind, y, details)
    if proper:
        model.ssm.initialize_known(np.zeros(model.k_states), np.eye(model.k_states))
        diffuse = 0

    def value():
        return {"loglik": _loglik(model, theta, diffuse)}

    def gradient():
        return {**value(), "gradient": model.score(theta)}

    def smooth():
        wanted = SMOOTHER_STATE | SMOOTHER_STATE_COV
        result = model.smooth(theta, return_ssm=True, smoother_output=wanted)
        return {"mean": result.smoothed_state.T, "cov": result.smoothed_state_cov.T}

    def fit():
        return {"theta": _fit(model)}

    functions = {"value": value, "gradient": gradient, "smooth": smooth, "fit": fit}
    _arms.append(python_arm(functions[task]))
    return len(_arms) - 1


def _add_large_arm(row, y):
    def factors():
        model = DynamicFactorMQ(y, factors=3, idiosyncratic_ar1=False, standardize=False)
        model.update(model.fit(return_params=True))
        names = {
            "Z": "design",
            "T": "transition",
            "Q": "state_cov",
            "R": "selection",
            "H": "obs_cov",
        }
        return {ours: np.array(model[theirs]) for ours, theirs in names.items()}

    def weekly():
        with warnings.catch_warnings(action="ignore"):
            orders = {"order": (1, 1, 1), "seasonal_order": (0, 1, 1, 52)}
            fit = SARIMAX(y, **orders, use_exact_diffuse=row == "weekly-arima").fit(disp=False)
        str(fit.summary())
        names = "arima.ar", "arima.ma", "arima.seasonal_ma", "arima.variance"
        return dict(zip(names, fit.params, strict=True))

    _arms.append(python_arm(factors if row == "factors" else weekly))
    return len(_arms) - 1


def _seconds(number, count):
    return _arms[number].seconds(count)


def _answer(number):
    return _arms[number].answer()


def _pool(processes):
    return ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"))


_worker = functools.cache(lambda: _pool(1))


def _ask(function, *arguments):
    with mock.patch.dict(os.environ, ONE_THREAD):  # A pool starts its processes on demand.
        return _worker().submit(function, *arguments).result()


def arm(case, task, proper=False):
    return _arm(_ask(_add_arm, case.kind, case.y, case.details, case.theta, task, proper))


def large_arm(row, y):
    return _arm(_ask(_add_large_arm, row, y))


def _arm(number):
    return Arm(functools.partial(_ask, _seconds, number), functools.partial(_ask, _answer, number))


def _fit_monthly(y):
    model = UnobservedComponents(y, "lltrend", seasonal=12, use_exact_diffuse=True)
    start = time.perf_counter()
    theta = _fit(model)
    seconds = time.perf_counter() - start
    return os.getpid(), seconds, _loglik(model, theta, model.k_states)


def fit_monthly(ys, processes):
    """The time that the busiest process spent inside fits, and the optimum of each series."""
    busy = Counter()
    with mock.patch.dict(os.environ, ONE_THREAD), _pool(processes) as pool:
        results = list(pool.map(_fit_monthly, ys))
    for process, seconds, _ in results:
        busy[process] += seconds
    return max(busy.values()), np.array([loglik for _, _, loglik in results])
