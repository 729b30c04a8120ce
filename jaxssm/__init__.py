"""Differentiable state space models in JAX."""

from . import datasets
from ._base.status import Status, StatusError
from ._fitting.backtest import backtest
from ._fitting.fits import Fits
from ._fitting.many import fit_many
from ._fitting.one import ConvergenceWarning, fit
from ._fitting.result import Fit
from ._model.arima import ARIMA
from ._model.component import Block, Component
from ._model.families import Binomial, Gamma, Gaussian, NegativeBinomial, Poisson
from ._model.family import Family
from ._model.matrices import Custom
from ._model.models import Model, StateSpace
from ._model.regression import Regression
from ._model.structural import Cycle, Noise, Seasonal, Trend
from ._model.unknowns import Free, FreeCovariance
from ._verbs.diagnostics import diagnose
from ._verbs.diagonalizing import diagonalize
from ._verbs.filtering import filter
from ._verbs.likelihood import approximate, loglik
from ._verbs.prediction import forecast, predict
from ._verbs.residuals import hat_values, residuals
from ._verbs.results import Moments
from ._verbs.sampling import sample, simulate
from ._verbs.smoothing import smooth

__version__ = "0.1.0"

__all__ = [
    "ARIMA",
    "Binomial",
    "Block",
    "Component",
    "ConvergenceWarning",
    "Custom",
    "Cycle",
    "Family",
    "Fit",
    "Fits",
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
    "loglik",
    "predict",
    "residuals",
    "sample",
    "simulate",
    "smooth",
]
