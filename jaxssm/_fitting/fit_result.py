"""Define `Fit`, the result of `fit`, with its forecasts, standard errors and summary."""

import math
from collections.abc import Sequence
from typing import cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._base.extras import Figure, Frame
from .._base.status import Status, check_status, first_failure
from .._inference.approximations import Exact, Laplace, Method, approximation_for
from .._inference.routes import choose_execution
from .._inputs.checks import read_level
from .._inputs.kinds import Level, Table
from .._inputs.series import Data
from .._jax.programs import run_specialised
from .._jax.signatures import is_array
from .._jax.trees import Tensor, is_traced, replace
from .._jax.waiting import waiting
from .._model.binding import bind
from .._model.models import AnyModel
from .._model.naming import select_states
from .._unknowns.part import describe_array
from .._verbs.diagnose import diagnose, diagnose_bound
from .._verbs.display.figures import draw
from .._verbs.display.frames import frame_of_rows
from .._verbs.display.summaries import Summary
from .._verbs.filter import filter
from .._verbs.forecast import Horizon, forecast_bound, read_horizon
from .._verbs.impulse_responses import impulse_responses, variance_decomposition
from .._verbs.predict import predict
from .._verbs.prediction import Prediction, checked_forecast, read_request
from .._verbs.residuals import hat_values, residuals
from .._verbs.result import Result
from .._verbs.result_labels import ResultLabels
from .._verbs.sample import sample
from .._verbs.smooth import smooth, smooth_bound
from .adequacy import laplace_check
from .arguments import read_search_options
from .coefficients import coefficient_rows, fixed_effects
from .confidence import covariance, intervals
from .curvature import Uncertainty
from .estimates import EstimateRow, estimate_rows, flags_of, positions_of_entries
from .estimation import search_work
from .methods import on_fit
from .mixture import Mixing, check_mixture_fits, mixture_forecast, read_uncertainty
from .objective import Objective
from .optimum import Optimum
from .summary import coefficient_table, overview, parameter_table, power_notes, time_table
from .uncertainty import uncertainty_of
from .unestimated import unestimated_series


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
        loglik: The log-likelihood at the estimates, without any penalty.
        converged: Whether the search ended at an optimum.
        status: How the search ended.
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
    _objective: Objective = eqx.field(repr=False)
    _optimum: Optimum = eqx.field(repr=False)
    _y: Tensor = eqx.field(repr=False)
    # What the other series of a pooled fit add to the Hessian.
    _borrowed_curvature: Tensor | None = eqx.field(default=None, repr=False)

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
        """Forecast as `jaxssm.forecast` does, with the fit's model and data.

        Args:
            steps: How many time points.
            parameter_uncertainty: Let `std` and the intervals carry the uncertainty of the
                estimates too. It needs a `key`, and makes `draws` 0 by default.
            future: As in `jaxssm.forecast`, like the remaining arguments.
        """
        bound = bind(self.model, self._data)
        draws, parameter_key = read_uncertainty(parameter_uncertainty, draws, key)
        if parameter_key is not None:
            check_mixture_fits(steps, bound.p)
        request, key = read_request(
            self.model,
            select_states(bound, components),
            target=target,
            cumulative=cumulative,
            draws=draws,
            key=key,
            antithetic=antithetic,
            information=information,
        )
        horizon = read_horizon(bound, steps, future)
        forecast = forecast_bound(bound, horizon, request, read_level(level), key, throw=throw)
        if parameter_key is not None:
            mixing = Mixing(request=request, key=parameter_key, simulated=key is not None)
            forecast = self._with_parameter_uncertainty(forecast, horizon, mixing, throw)
        unknowns = self._objective.unknowns
        unestimated = unestimated_series(self.model, unknowns, self._optimum, bound.y)
        return checked_forecast(forecast, unestimated)

    def _with_parameter_uncertainty(
        self, plain: Prediction, horizon: Horizon, mixing: Mixing, throw: bool
    ) -> Prediction:
        """Give the forecast at the estimates the spread and intervals of a mixture over them."""
        objective = self._objective
        work = search_work("forecast", objective, read_search_options(objective))
        engine = choose_execution(work._replace(evaluations=0, paddable=False)).engine
        spread = self._uncertainty().spread
        # Labels and a `Status` are static, so each new value of them would be compiled for.
        unlabelled = replace(
            plain, _labels=ResultLabels(), status=np.int32(0), _y=None, _context=None
        )
        with waiting("forecast"):
            mixed = run_specialised(
                mixture_forecast,
                objective,
                engine,
                self._optimum,
                spread,
                unlabelled,
                horizon.patches,
                mixing,
            )
        status = first_failure(cast(Array, plain.status), cast(Array, mixed.status))
        return replace(
            plain,
            std=mixed.std,
            lower=mixed.lower,
            upper=mixed.upper,
            status=check_status(status, throw),
        )

    @property
    def _data(self) -> Data:
        """The data that were fitted, with their labels."""
        if np.ndim(self.loglik):
            raise ValueError(
                "This is a batch of fits. Take one with jax.tree.map(lambda x: x[i], fit)."
            )
        return Data(self._y, self._labels.data)

    def _uncertainty(self) -> Uncertainty:
        """Measure the uncertainty of the estimates, or recall it. It is no part of the pytree."""
        uncertainty = vars(self).get("_known_uncertainty")
        if uncertainty is None:
            uncertainty = uncertainty_of(self._objective, self._optimum, self._borrowed_curvature)
        if not is_traced(uncertainty):
            object.__setattr__(self, "_known_uncertainty", uncertainty)
        return uncertainty

    def _estimate_rows(self) -> list[EstimateRow]:
        """List the estimates one number at a time, with their errors and flags."""
        parameters = self._objective.unknowns.parameters()
        series = self._data.labels.series
        return estimate_rows(parameters, series, self._optimum.values, self._uncertainty())

    @property
    def std_errors(self) -> PyTree:
        """Standard errors like `params`, from the Hessian, computed on first use.

        An estimate that is held at a bound or not identified has an infinite one. The entries
        of a singular covariance matrix keep theirs, given its rank. Both show in `flags`.
        """
        return self._objective.unknowns.to_params(self._uncertainty().errors)

    @property
    def flags(self) -> dict[str, str]:
        """The parameters that are on a `"boundary"` or `"unidentified"`, wholly or in part."""
        return flags_of(self._objective.unknowns.names, self._uncertainty())

    def conf_int(self, level: Level = 0.95) -> PyTree:
        """Return `params` with the lower and upper ends of an interval in place of each array.

        It is a normal interval on the log scale of a parameter with one bound, and on the logit
        scale of one with two. An estimate whose standard error is infinite gets its whole range.
        With a list of levels, each end has a last axis for them.
        """
        unknowns = self._objective.unknowns
        values = self._optimum.values
        errors = self._uncertainty().errors
        batch_axes = self.loglik.ndim
        ends = run_specialised(
            intervals, unknowns, values, errors, read_level(level), batch_axes, optimise=False
        )
        return unknowns.to_params(ends)

    def cov_params(self) -> Float[Array, "*batch k k"]:
        """Return the covariance of the estimates, in the order of the rows of `to_frame`.

        An estimate whose standard error is infinite has NaN for its covariances.
        """
        unknowns = self._objective.unknowns
        # All fits of a batch have the same parameters, so the first can describe them.
        for _ in range(self.loglik.ndim):
            unknowns = jax.tree.map(lambda x: x[0] if is_array(x) else x, unknowns)
        rows = positions_of_entries(unknowns.parameters())
        return run_specialised(covariance, self._uncertainty(), rows, optimise=False)

    def summary(self, *, diagnostics: bool | None = None) -> Summary:
        """Tabulate the estimates and regression coefficients, for a terminal or a notebook.

        Args:
            diagnostics: Add the tests of `diagnose`. By default only for Gaussian models, since
                with Laplace's method they cost O(n^2).
        """
        objective = self._objective
        optimum = self._optimum
        method = objective.method
        data = self._data
        summary = Summary(repr(self.model), [], [])
        summary += overview(optimum, method, float(self.aic), float(self.bic))
        summary += time_table(data.labels)
        if math.isnan(self.loglik):
            return summary

        bound = bind(self.model, data)
        summary += parameter_table(self._estimate_rows(), optimum)
        summary += power_notes(objective.unknowns, bound)
        if isinstance(method.approximation, Laplace) and not method.draws:
            summary += laplace_check(bound, bool(method.marginal), float(self.loglik))
        components = fixed_effects(self.model)
        if components:
            rows = coefficient_rows(
                objective, optimum.values, self._uncertainty(), bound, components
            )
            summary += coefficient_table(rows)
        if diagnostics is None:
            diagnostics = isinstance(method.approximation, Exact)
        if diagnostics:
            summary += diagnose_bound(bound, Method(method.approximation))._summary()
        return summary

    def to_frame(self) -> Frame:
        """Return the estimates, their standard errors and their flags, as a pandas data frame."""
        return frame_of_rows(self._estimate_rows(), ["parameter", "estimate", "std_error", "flag"])

    def plot(self, *, level: Level | None = None, forecast: Prediction | None = None) -> Figure:
        """Plot the data with the smoothed mean and its band, and a `forecast` result if given."""
        level = read_level(0.95 if level is None else level)
        bound = bind(self.model, self._data)
        mean = smooth_bound(bound, Method(approximation_for(self.model)), None, "marginal").mean
        names = mean._labels.series_names
        drawing = mean._bands(names, self._y, mean._curves(level), "smoothed mean", level)
        return draw(drawing if forecast is None else forecast._added_to(drawing))

    def __repr__(self) -> str:
        if is_traced(self) or self.loglik.ndim:
            return f"Fit(loglik={self.loglik})"
        pairs = zip(self._objective.unknowns.names, self._optimum.values, strict=True)
        entries = [f"status={self.status}", f"loglik={float(self.loglik):.6f}"]
        entries += [f"{name}={describe_array(value)}" for name, value in pairs]
        return f"Fit({', '.join(entries)})"
