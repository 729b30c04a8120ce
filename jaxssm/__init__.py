"""Differentiable state space models in JAX."""

from . import datasets, stored
from ._base.status import Status, StatusError
from ._batch.backtest import backtest
from ._batch.fit_many import fit_many
from ._batch.fits import Fits
from ._components.arima import ARIMA
from ._components.component import Block, Component
from ._components.custom import Custom
from ._components.cycle import Cycle
from ._components.factors import Factors
from ._components.noise import Noise
from ._components.regression import Regression
from ._components.seasonal import Seasonal
from ._components.trend import Trend
from ._components.var import VAR
from ._families.counts import Binomial, NegativeBinomial, Poisson
from ._families.family import Family
from ._families.gamma import Gamma
from ._families.gaussian import Gaussian
from ._families.student import StudentT
from ._fitting.fit import ConvergenceWarning, fit
from ._fitting.fit_result import Fit
from ._fitting.trainable import Trainable
from ._inference.routes import route
from ._model.models import Model, StateSpace
from ._unknowns.free import Free, FreeCovariance
from ._verbs.approximate import approximate
from ._verbs.diagnose import diagnose
from ._verbs.diagonalize import diagonalize
from ._verbs.doubts import ForecastWarning
from ._verbs.filter import filter
from ._verbs.forecast import forecast
from ._verbs.impulse_responses import impulse_responses, variance_decomposition
from ._verbs.loglik import loglik
from ._verbs.moments import Moments
from ._verbs.predict import predict
from ._verbs.residuals import hat_values, residuals
from ._verbs.sample import sample, simulate
from ._verbs.smooth import smooth

__version__ = "0.1.0"

# This must follow the imports above, so that no stand-in takes the place of a real module.
stored.register()

__all__ = [
    "ARIMA",
    "VAR",
    "Binomial",
    "Block",
    "Component",
    "ConvergenceWarning",
    "Custom",
    "Cycle",
    "Factors",
    "Family",
    "Fit",
    "Fits",
    "ForecastWarning",
    "Free",
    "FreeCovariance",
    "Gamma",
    "Gaussian",
    "Model",
    "Moments",
    "NegativeBinomial",
    "Noise",
    "Poisson",
    "Regression",
    "Seasonal",
    "StateSpace",
    "Status",
    "StatusError",
    "StudentT",
    "Trainable",
    "Trend",
    "approximate",
    "backtest",
    "datasets",
    "diagnose",
    "diagonalize",
    "filter",
    "fit",
    "fit_many",
    "forecast",
    "hat_values",
    "impulse_responses",
    "loglik",
    "predict",
    "residuals",
    "route",
    "sample",
    "simulate",
    "smooth",
    "variance_decomposition",
]
