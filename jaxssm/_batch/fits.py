"""Define `Fits`, the result of `fit_many`, with the verbs for a whole batch."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._base.extras import Figure, Frame, Index
from .._base.status import Status
from .._fitting.curvature import Uncertainty
from .._fitting.estimates import distinct_entries, flags_of
from .._fitting.estimation import Estimates
from .._fitting.fit import make_fit
from .._fitting.fit_result import Fit
from .._fitting.mixture import Mixing, check_mixture_fits, read_uncertainty
from .._fitting.optimum import Optimum
from .._fitting.summary import UNTRANSFORMED, calendar_rows, untransformed
from .._fitting.unestimated import unestimated_series
from .._inference.engines import Engine
from .._inference.footprint import prediction_storage
from .._inputs.arrays import to_count
from .._inputs.checks import read_level
from .._inputs.data_labels import DataLabels
from .._inputs.kinds import Level, Table
from .._inputs.series import Data, time_labels
from .._jax.programs import run_specialised
from .._jax.trees import replace
from .._model.alignment import with_sorted_index
from .._model.assembly import Layout
from .._model.models import AnyModel
from .._model.naming import ModelLabels, name_states, states_named, trace_states, warn_of_unloaded
from .._model.parameterization import Parameterization
from .._verbs.display.figures import draw
from .._verbs.display.frames import data_frame
from .._verbs.display.summaries import Summary, TextTable
from .._verbs.options import Covariances, read_covariances, read_method, read_steps
from .._verbs.partial_signal import warn_of_missing_level
from .._verbs.prediction import Prediction, checked_forecast, prediction_labels, read_request
from .._verbs.result import warn_of_weights
from .._verbs.result_labels import BatchLabels, ResultLabels
from .._verbs.smooth import SmoothResult, smoothing_storage
from .backtest import backtest_batch
from .backtest_result import Backtest
from .chunks import Schedule, map_series
from .overview import histograms, quartile_table, status_table
from .per_series import (
    Forecasting,
    fitted_model,
    forecast_series,
    mixture_forecast_of_series,
    smooth_series,
    uncertainty_of_series,
)
from .pooling import borrowed_curvature
from .reading import Batch, Each
from .runner import BatchProblem, engine_for_batch
from .scoring import batch_origins, make_backtest
from .series_inputs import model_of_series, read_horizons

BatchResult = TypeVar("BatchResult", Prediction, SmoothResult)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fits:
    """The fits of a batch. Each field of `Fit` is here with a leading batch axis.

    `fits[i]` is the `Fit` of the i-th series, and `len(fits)` their number.
    """

    # The model as it was given, with its labels. For a `build` function, one like its results.
    _source: AnyModel
    _batch: Batch
    _problem: BatchProblem
    _optimum: Optimum
    _schedule: Schedule

    @property
    def ids(self) -> tuple[Hashable, ...]:
        """The ids or keys of the series, or else their positions."""
        return self._batch.ids or tuple(range(len(self)))

    @property
    def params(self) -> PyTree:
        """The estimates. They are NaN for a series that could not be fitted."""
        return self._unknowns.to_params(self._optimum.values)

    @property
    def loglik(self) -> np.ndarray:
        """The log-likelihoods."""
        return np.asarray(self._optimum.loglik)

    @property
    def status(self) -> np.ndarray:
        """How each search ended, as integers that compare equal to the values of `Status`."""
        return np.asarray(self._optimum.status)

    @property
    def converged(self) -> np.ndarray:
        """Whether each search ended at an optimum."""
        return self.status == 0

    @property
    def iterations(self) -> np.ndarray:
        """The number of steps that each search took."""
        return np.asarray(self._optimum.steps)

    @property
    def ess(self) -> np.ndarray | None:
        """The effective sample sizes, if draws were used."""
        return np.asarray(self._optimum.ess) if self._problem.objective.method.draws else None

    @property
    def aic(self) -> np.ndarray:
        """The AIC of each fit. Pooled parameters count in full for every series."""
        aic, _ = self._optimum.criteria()
        return np.asarray(aic)

    @property
    def bic(self) -> np.ndarray:
        """The BIC of each fit. Pooled parameters count in full for every series."""
        _, bic = self._optimum.criteria()
        return np.asarray(bic)

    @property
    def std_errors(self) -> PyTree:
        """Standard errors like `params`, computed on first use."""
        return self._unknowns.to_params(self._uncertainty.errors)

    @property
    def flags(self) -> list[dict[str, str]]:
        """For each series, the parameters that are on a `"boundary"` or `"unidentified"`."""
        names = self._unknowns.names
        return [
            flags_of(names, jax.tree.map(operator.itemgetter(i), self._uncertainty))
            for i in range(len(self))
        ]

    @functools.cached_property
    def model(self) -> AnyModel:
        """All fitted models as one, for `jax.vmap`. Inputs have the longest series' length."""
        return self._map(fitted_model, per_series=(self._optimum.values,))

    @functools.cached_property
    def _engine(self) -> Engine:
        return engine_for_batch("Fits", self._problem, self._schedule)

    @functools.cached_property
    def _borrowed_curvature(self) -> np.ndarray | None:
        """What the other series add to the Hessian of each, if any parameter is pooled."""
        if not any(self._unknowns.pooled):
            return None
        return borrowed_curvature(self._problem, self._engine, self._optimum, self._schedule)

    @functools.cached_property
    def _uncertainty(self) -> Uncertainty:
        per_series = self._optimum, self._borrowed_curvature
        return self._map(uncertainty_of_series, self._engine, per_series=per_series)

    def _map(self, function: Callable[..., PyTree], *shared: PyTree, per_series: PyTree) -> PyTree:
        """Call `function(objective, *shared, series, *per_series)` for each series."""
        problem = self._problem
        return map_series(
            function, (problem.objective, *shared), (problem.series, *per_series), self._schedule
        )

    @property
    def _unknowns(self) -> Parameterization:
        return self._problem.objective.unknowns

    @property
    def _p(self) -> int:
        return self._unknowns.width

    def __len__(self) -> int:
        return len(self._batch.values)

    def __iter__(self) -> Iterator[Fit]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, i: int) -> Fit:
        i = range(len(self))[operator.index(i)]
        stacked = self._optimum, self._borrowed_curvature
        optimum, borrowed = jax.tree.map(lambda x: jax.device_put(x[i]), stacked)
        estimates = run_specialised(_estimates, self._unknowns, optimum, optimise=False)
        length = self._batch.lengths[i]
        data = Data(self._batch.values[i, :length], self._batch.labels_of(i))
        fit = make_fit(self._source, self._problem.objective_of(i), estimates, data)
        model = model_of_series(fit.model, self._batch, self._problem.series.inputs, i, length)
        model = with_sorted_index(model, self._p, data.labels)
        return replace(fit, model=model, _borrowed_curvature=borrowed)

    def forecast(
        self,
        steps: int,
        *,
        future: Table | None = None,
        each: Each = None,
        target: str = "observation",
        level: Level = 0.95,
        components: str | Sequence[str] | None = None,
        cumulative: bool = False,
        parameter_uncertainty: bool = False,
        draws: int | None = None,
        key: PRNGKeyArray | None = None,
        antithetic: bool = True,
        information: str = "observed",
    ) -> Prediction:
        """Forecast every series from its own end. The result has a leading batch axis.

        Args:
            steps: How many time points.
            future: Inputs over the horizon that all series share.
            each: Those with one entry a series, or a long frame of them.
            parameter_uncertainty: As in `Fit.forecast`. Pooled parameters are taken as known.
            target: As in `jaxssm.forecast`, like the remaining arguments.
        """
        steps = read_steps(steps, len(self) * self._p)
        batch = self._batch
        inputs = self._problem.series.inputs
        template = model_of_series(self._source, batch, inputs, 0, batch.values.shape[1])
        states = None
        names = ModelLabels()
        if components is not None:
            names = self._labels_with_states(self._problem.shapes().layout).model
            states = states_named(names, components)
            longest = self._problem.longest
            _, loaded = trace_states(longest.unknowns.example(len(longest.y)), longest.y)
            warn_of_unloaded(names, components, loaded)
        draws, parameter_key = read_uncertainty(parameter_uncertainty, draws, key)
        request, key = read_request(
            template,
            states,
            target=target,
            cumulative=cumulative,
            draws=draws,
            key=key,
            antithetic=antithetic,
            information=information,
        )
        warn_of_missing_level(template, names, request)
        self._problem.check_memory("forecast", prediction_storage(request, key, steps), steps)
        if parameter_key is not None:
            check_mixture_fits(steps, self._p)
        horizons, patches = read_horizons(template, batch, self._p, steps, future, each)
        asked = Forecasting(steps=steps, request=request, level=read_level(level), key=key)
        if parameter_key is None:
            result = self._map(forecast_series, asked, per_series=(self._optimum.values, patches))
        else:
            mixing = Mixing(request=request, key=parameter_key, simulated=key is not None)
            per_series = self._optimum, self._uncertainty.spread, patches
            result = self._map(
                mixture_forecast_of_series, self._engine, asked, mixing, per_series=per_series
            )
        labels = prediction_labels(self._labels(horizons), template, request)
        unestimated = unestimated_series(template, self._unknowns, self._optimum, batch.values)
        return checked_forecast(self._finish(result, labels, request.method.draws), unestimated)

    def backtest(
        self,
        steps: int = 1,
        *,
        first: int | None = None,
        every: int = 1,
        period: int = 1,
        level: Level = 0.95,
        draws: int | None = None,
        key: PRNGKeyArray | None = None,
        information: str = "observed",
    ) -> Backtest:
        """Backtest every series, as `jaxssm.backtest` does.

        The batch is fitted anew at each origin, with the options that these fits had. The result
        has a leading batch axis.

        Args:
            steps: The horizon.
            first: How many time points the first forecast sees, or if negative how many before
                the end of each series it lies. By default, half the median length before.
            every: As in `jaxssm.backtest`, like the remaining arguments.
        """
        request, key = read_request(
            self._source, None, draws=draws, key=key, information=information
        )
        origins = batch_origins(self._batch.lengths, first, every)
        steps = read_steps(steps, origins.size * self._p)
        self._problem.check_memory("backtest", prediction_storage(request, key, steps), steps)
        asked = Forecasting(steps=steps, request=request, level=read_level(level), key=key)
        period = to_count(period, "period", 1)
        forecasts = backtest_batch(self._problem, origins, asked, self._schedule)
        batch = self._batch
        labels = self._labels()
        return make_backtest(forecasts, origins, batch.values, period, asked, labels, batch.ids)

    def smooth(
        self,
        *,
        draws: int = 0,
        key: PRNGKeyArray | None = None,
        antithetic: bool = True,
        information: str = "observed",
        covariances: Covariances = True,
    ) -> SmoothResult:
        """Smooth every series, as `jaxssm.smooth` does.

        The result has a leading batch axis, and is NaN past the end of a shorter series.
        """
        method, key = read_method(
            self._source, draws=draws, key=key, antithetic=antithetic, information=information
        )
        covariances = read_covariances(covariances)
        self._problem.check_memory("smooth", smoothing_storage(method, covariances))
        shared = method, key, covariances
        result, layout = self._map(smooth_series, *shared, per_series=(self._optimum.values,))
        return self._finish(result, self._labels_with_states(layout), method.draws)

    def _labels_with_states(self, layout: Layout) -> ResultLabels:
        """Label the rows of each series, and name the states."""
        labels = self._labels()
        return labels.replace(model=name_states(self._source, layout, labels.data))

    def _labels(self, horizons: tuple[Index | range, ...] | None = None) -> ResultLabels:
        """Label the rows of each series, which are those of its data or of its horizon."""
        batch = self._batch
        first = batch.labels[0]
        data = DataLabels(width=first.width, single=first.single, series=first.series)
        indexes = horizons or tuple(
            time_labels(batch.labels_of(i), int(length)) for i, length in enumerate(batch.lengths)
        )
        rows = BatchLabels(ids=self.ids, headings=batch.columns, indexes=indexes)
        return ResultLabels(data=data, batch=rows)

    def _finish(self, result: BatchResult, labels: ResultLabels, draws: int) -> BatchResult:
        """Label a result, and give each series that could not be fitted the status of its fit."""
        warn_of_weights(result.ess, draws)
        status = np.where(np.isnan(self.loglik), self.status, result.status)
        return replace(result, status=status)._labelled(labels)

    def _by_entry(self) -> dict[str, np.ndarray]:
        """Return each estimated number by its name, with a value for each series."""
        series = self._batch.labels[0].series
        pairs = zip(self._unknowns.parameters(), self._optimum.values, strict=True)
        return {
            name: np.moveaxis(np.asarray(values), 0, -1)[index]
            for parameter, values in pairs
            for name, index in distinct_entries(parameter, series)
        }

    def _converged_estimates(self) -> dict[str, np.ndarray]:
        """Return each estimated number by its name, over the series that converged."""
        return {name: values[self.converged] for name, values in self._by_entry().items()}

    def to_frame(self) -> Frame:
        """Return a row for each series, with its id, status, likelihood, criteria and estimates."""
        id_heading, _ = self._batch.columns
        columns: dict[str, Collection[object]] = {
            id_heading: list(self.ids),
            "status": [Status(int(status)).name for status in self.status],
            "converged": self.converged,
            "loglik": self.loglik,
            "aic": self.aic,
            "bic": self.bic,
        }
        return data_frame({**columns, **self._by_entry()})

    def plot(self) -> Figure:
        """Plot a histogram of each parameter over the series that converged."""
        return draw(histograms(self._converged_estimates()))

    def summary(self) -> Summary:
        """Tabulate the statuses, and each parameter's quartiles over the series that converged."""
        tables = [
            status_table(self.status),
            TextTable(("calendar", "series", "rows filled in"), calendar_rows(self._batch.labels)),
            quartile_table(self._converged_estimates()),
        ]
        count, n, *_ = self._batch.values.shape
        y = self._batch.values.reshape(count, n, self._p)
        untransformed_count = untransformed(self._unknowns, y).any(axis=1).sum()
        notes = []
        if untransformed_count:
            notes.append(UNTRANSFORMED.format(f"{untransformed_count} of the series"))
        return Summary(repr(self._source), tables, notes)

    def __repr__(self) -> str:
        return f"Fits({len(self)} series, {int(self.converged.sum())} converged)"


def _estimates(unknowns: Parameterization, optimum: Optimum) -> Estimates:
    """Derive from the optimum of one series all that its `Fit` shows."""
    return Estimates.of(optimum, unknowns.fillings(optimum.values))
