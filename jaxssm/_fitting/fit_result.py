"""The result of a fit."""

import functools
import math
from collections.abc import Sequence
from typing import cast

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._base.extras import Figure, Frame
from .._base.status import Status, check_status, first_failure
from .._inference.evaluation import Method
from .._inputs.checks import read_level
from .._inputs.kinds import Level, Names, Table
from .._inputs.series import Data
from .._jax.programs import jit
from .._jax.trees import Tensor, is_traced, replace
from .._jax.waiting import waiting
from .._model.binding import BoundModel, bind
from .._model.models import AnyModel
from .._model.naming import states_of
from .._unknowns.part import brief
from .._verbs.diagnose import diagnose, diagnose_bound
from .._verbs.display.figures import draw
from .._verbs.display.frames import records
from .._verbs.display.summaries import Summary
from .._verbs.filter import filter
from .._verbs.forecast import forecast_bound, read_horizon
from .._verbs.impulse_responses import impulse_responses, variance_decomposition
from .._verbs.predict import predict
from .._verbs.prediction import Prediction, read_request
from .._verbs.residuals import hat_values, residuals
from .._verbs.result import Result
from .._verbs.result_labels import ResultLabels
from .._verbs.sample import sample
from .._verbs.smooth import smooth, smooth_bound
from .adequacy import laplace_check
from .coefficients import coefficients, fixed_effects
from .confidence import covariance, intervals, listed
from .estimates import EstimateRow, entries, flags_of, flat_names, named
from .methods import on_fit
from .mixture import mixture_forecast, read_uncertainty
from .objective import Task
from .optimum import Optimum
from .padded import padded_at
from .routing import uncertainty_of
from .summary import coefficient_table, overview, parameter_table, power_notes, time_table
from .uncertainty import Uncertainty

_widened = jit(mixture_forecast)


class Fit(Result):
    """A fitted model.

    `model`, `params`, `loglik` and the criteria can be differentiated in the data and in the
    model's fixed arrays. The derivatives of a fit that did not converge are NaN.

    `smooth`, `filter`, `predict`, `sample`, `residuals`, `hat_values`, `diagnose`,
    `impulse_responses` and `variance_decomposition` are methods too, like `forecast`. Each is the
    verb of that name, with the fit's model and data.

    Attributes:
        model: The model with its estimates in place, ready for any verb.
        params: The estimates on their natural scale, by name. For a `build` function, its
            argument.
        loglik: The log-likelihood there, without any penalty.
        converged: Whether the search ended at an optimum.
        status: How it ended.
        aic: -2 loglik + 2 k. Here k counts the estimated numbers, and the diffuse states that
            the data determine. Compare only models with the same diffuse states, apart from
            profiled coefficients.
        bic: -2 loglik + k log N, for N values of y that carry information.
        iterations: The number of steps, over all starts.
        ess: The effective sample size at the optimum, if draws were used.
    """

    model: AnyModel
    params: PyTree
    loglik: Array
    converged: bool | Array
    status: Status | Array
    aic: Array
    bic: Array
    iterations: Array
    ess: Array | None
    _task: Task = eqx.field(repr=False)
    _optimum: Optimum = eqx.field(repr=False)
    _y: Tensor = eqx.field(repr=False)
    _names: Names = eqx.field(static=True, repr=False)

    smooth = on_fit(smooth)
    filter = on_fit(filter)
    predict = on_fit(predict)
    sample = on_fit(sample)
    residuals = on_fit(residuals)
    hat_values = on_fit(hat_values)
    diagnose = on_fit(diagnose)
    impulse_responses = on_fit(impulse_responses)
    variance_decomposition = on_fit(variance_decomposition)

    def forecast(
        self,
        steps: int,
        *,
        future: Table | None = None,
        target: str = "observation",
        level: Level = 0.95,
        components: str | Sequence[str] | None = None,
        cumulative: bool = False,
        parameter_uncertainty: bool = False,
        draws: int | None = None,
        key: PRNGKeyArray | None = None,
        antithetic: bool = True,
        information: str = "observed",
        throw: bool = True,
    ) -> Prediction:
        """`jaxssm.forecast`, with the fit's model and data.

        Args:
            steps: How many time points.
            parameter_uncertainty: Let `std` and the intervals carry the uncertainty of the
                estimates too. It needs a `key`, and makes `draws` 0 by default.
            future: As in `jaxssm.forecast`, like the remaining arguments.
        """
        bound = bind(self.model, self._data)
        draws, drawing = read_uncertainty(parameter_uncertainty, draws, key)
        request, key = read_request(
            self.model,
            states_of(bound, components),
            target=target,
            cumulative=cumulative,
            draws=draws,
            key=key,
            antithetic=antithetic,
            information=information,
        )
        later = read_horizon(bound, steps, future)
        plain = forecast_bound(bound, later, request, read_level(level), key, throw=throw)
        if drawing is None:
            return plain
        bare, spread = (
            replace(plain, _labels=ResultLabels(), status=np.int32(0), _y=None),
            self._uncertainty().spread,
        )
        with waiting("forecast"):
            found = _widened(
                bare,
                self._task,
                self._optimum,
                spread,
                later.patches,
                request,
                drawing,
                key is not None,
            )
        status = check_status(
            first_failure(cast(Array, plain.status), cast(Array, found.status)), throw
        )
        return replace(plain, std=found.std, lower=found.lower, upper=found.upper, status=status)

    @property
    def _data(self) -> Data:
        if np.ndim(self.loglik):
            raise ValueError(
                "This is a batch of fits. Take one with jax.tree.map(lambda x: x[i], fit)."
            )
        return Data(self._y, self._labels.data)

    def _bound(self) -> BoundModel:
        bound = bind(self.model, self._data)
        if self._task.length is not None or self._task.stepped:
            return bound
        return bound._replace(padded=functools.partial(padded_at, self._task, self._optimum.x))

    @property
    def _small(self) -> bool:
        """Whether compiling what is derived from this fit takes far longer than running it."""
        return self._y.size * self._optimum.x.size <= 2000 and not self._task.method.draws

    def _uncertainty(self) -> Uncertainty:
        found = self.__dict__.get("_cache") or uncertainty_of(self._task, self._optimum.x)
        if not is_traced(found):
            object.__setattr__(self, "_cache", found)
        return found

    @property
    def std_errors(self) -> PyTree:
        """Standard errors like `params`, from the Hessian, computed on first use.

        An estimate that is held at a bound or not identified has an infinite one. The entries
        of a singular covariance matrix keep theirs, given its rank. Both show in `flags`.
        """
        return named(self._names, self._uncertainty().errors)

    @property
    def flags(self) -> dict[str, str]:
        """The parameters that are on a `"boundary"` or `"unidentified"`, wholly or in part."""
        return flags_of(self._names, self._uncertainty())

    def conf_int(self, level: Level = 0.95) -> PyTree:
        """Like `params`, with the lower and upper ends of an interval in place of each array.

        It is a normal interval on the log scale of a parameter with one bound, and on the logit
        scale of one with two. An estimate whose standard error is infinite gets its whole range.
        With a list of levels, each end has a last axis for them.
        """
        values, errors = self._optimum.values, self._uncertainty().errors
        found = intervals(self._task, values, errors, read_level(level), self.loglik.ndim)
        return named(self._names, found)

    def cov_params(self) -> Float[Array, "*batch k k"]:
        """The covariance of the estimates, in the order of the rows of `to_frame`.

        An estimate whose standard error is infinite has NaN for its covariances.
        """
        found = self._uncertainty()
        return covariance(found, listed(self._task, self._optimum.values, self.loglik.ndim))

    def summary(self, *, diagnostics: bool | None = None) -> Summary:
        """A table of the estimates and regression coefficients, for a terminal or a notebook.

        Args:
            diagnostics: Add the tests of `diagnose`. By default only for Gaussian models, since
                with Laplace's method they cost O(n^2).
        """
        task, optimum, y = self._task, self._optimum, self._data.values
        summary = Summary(repr(self.model), [], [])
        summary += overview(optimum, task, float(self.aic), float(self.bic))
        summary += time_table(self._labels.data)
        if math.isnan(self.loglik):
            return summary
        summary += parameter_table(self._entries(), optimum)
        bound = self._bound()
        summary += power_notes(task, bound.model, y, self._labels.data.series)
        if not (task.gaussian or task.propagated or task.method.draws):
            summary += laplace_check(bound, bool(task.method.marginal), float(self.loglik))
        if fixed := fixed_effects(self.model):
            found = coefficients(task, optimum.values, self._uncertainty(), bound, fixed)
            summary += coefficient_table(found)
        if task.gaussian if diagnostics is None else diagnostics:
            summary += diagnose_bound(bound, Method(expected=task.method.expected))._summary()
        return summary

    def _entries(self) -> list[EstimateRow]:
        return entries(self._names, self._labels.data, self._optimum.values, self._uncertainty())

    def to_frame(self) -> Frame:
        """The estimates, their standard errors and their flags, as a pandas data frame."""
        return records(self._entries(), ["parameter", "estimate", "std_error", "flag"])

    def plot(self, *, level: Level | None = None, forecast: Prediction | None = None) -> Figure:
        """The data with the smoothed mean and its band, and a `forecast` result if given."""
        level = read_level(0.95 if level is None else level)
        mean = smooth_bound(self._bound(), Method(), None, "marginal").mean
        names = mean._labels.series_names
        drawing = mean._bands(names, self._y, mean._curves(level), "smoothed mean", level)
        return draw(drawing if forecast is None else forecast._added_to(drawing))

    def __repr__(self) -> str:
        if is_traced(self) or self.loglik.ndim:
            return f"Fit(loglik={self.loglik})"
        pairs = flat_names(self._names, self._optimum.values)
        shown = (f"{name}={brief(x)}" for name, x in pairs)
        head = f"status={self.status}, loglik={float(self.loglik):.6f}"
        return f"Fit({', '.join([head, *shown])})"
