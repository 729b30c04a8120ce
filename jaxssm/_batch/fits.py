"""The result of `fit_many`, and the verbs for a whole batch."""

import dataclasses
import functools
import operator
from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._base.extras import Figure, Frame, Index
from .._base.status import Status
from .._fitting.estimates import flags_of, flat_names, named, places
from .._fitting.fit import make_fit
from .._fitting.fit_result import Fit
from .._fitting.mixture import read_uncertainty
from .._fitting.objective import Objective, Task
from .._fitting.optimum import Optimum, Settings, criteria
from .._fitting.routing import Outcome, outcome
from .._fitting.summary import UNTRANSFORMED, calendar_rows, untransformed
from .._fitting.uncertainty import Uncertainty
from .._inputs.arrays import to_count
from .._inputs.checks import read_level
from .._inputs.data_labels import DataLabels
from .._inputs.kinds import Level, Names, Table
from .._inputs.series import Data, times
from .._jax.programs import jit
from .._jax.trees import replace
from .._model.alignment import for_these_rows
from .._model.assembly import Layout
from .._model.models import AnyModel
from .._model.naming import name_states, states_named
from .._verbs.display.figures import Drawing, Subplot, draw
from .._verbs.display.frames import frame
from .._verbs.display.marks import Histogram
from .._verbs.display.summaries import Summary, TextTable, number
from .._verbs.options import Covariances, read_covariances, read_method
from .._verbs.prediction import Prediction, described, read_request
from .._verbs.result import warn_of_weights
from .._verbs.result_labels import BatchLabels, ResultLabels
from .._verbs.smooth import SmoothResult
from .backtest import backtest_batch
from .backtest_result import Backtest
from .chunks import PerItem, Schedule, gather
from .own_inputs import own_model, read_horizons
from .per_series import forecast_one, measure_one, model_of, smooth_one
from .pooling import Item, borrowed_curvature, outline, own_task
from .reading import Batch, Each
from .scoring import batch_origins, scored

Weighted = TypeVar("Weighted", Prediction, SmoothResult)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fits:
    """The fits of a batch. Each field of `Fit` is here with a leading batch axis.

    `fits[i]` is the `Fit` of the i-th series, and `len(fits)` their number.
    """

    _source: AnyModel
    _task: Task
    _optimum: Optimum
    _batch: Batch
    _items: Item
    _names: Names
    _schedule: Schedule
    _settings: Settings

    @property
    def ids(self) -> tuple[Hashable, ...]:
        """The ids or keys of the series, or else their positions."""
        return self._batch.ids or tuple(range(len(self)))

    @property
    def params(self) -> PyTree:
        """The estimates. They are NaN for a series that could not be fitted."""
        return named(self._names, self._optimum.values)

    @property
    def loglik(self) -> np.ndarray:
        """The log-likelihoods."""
        return np.asarray(self._optimum.loglik)

    @property
    def status(self) -> np.ndarray:
        """Integers that compare equal to members of `Status`."""
        return np.asarray(self._optimum.status)

    @property
    def converged(self) -> np.ndarray:
        """Whether each search ended at an optimum."""
        return self.status == 0

    @property
    def iterations(self) -> np.ndarray:
        """The number of steps that each took."""
        return np.asarray(self._optimum.steps)

    @property
    def ess(self) -> np.ndarray | None:
        """The effective sample sizes, if draws were used."""
        return np.asarray(self._optimum.ess) if self._task.method.draws else None

    @property
    def aic(self) -> np.ndarray:
        """As in `Fit`. Pooled parameters count in full for every series."""
        return np.asarray(criteria(self._optimum)[0])

    @property
    def bic(self) -> np.ndarray:
        """Likewise."""
        return np.asarray(criteria(self._optimum)[1])

    @property
    def std_errors(self) -> PyTree:
        """Standard errors like `params`, computed on first use."""
        return named(self._names, self._uncertainty.errors)

    @property
    def flags(self) -> list[dict[str, str]]:
        """`Fit.flags` for each series."""
        each = (jax.tree.map(operator.itemgetter(i), self._uncertainty) for i in range(len(self)))
        return [flags_of(self._names, found) for found in each]

    @functools.cached_property
    def model(self) -> AnyModel:
        """All fitted models as one, for `jax.vmap`. Inputs have the longest series' length."""
        return self._over(model_of, None)

    @functools.cached_property
    def _curvature(self) -> np.ndarray | None:
        if self._task.pooling is None:
            return None
        return borrowed_curvature(self._task, self._optimum, self._items, self._schedule)

    @functools.cached_property
    def _uncertainty(self) -> Uncertainty:
        return self._over(measure_one, None, x=self._optimum.x, curvature=self._curvature)

    def _over(self, function: PerItem, options: PyTree, **more: PyTree) -> PyTree:
        items = {**self._items, "values": self._optimum.values, **more}
        return gather(function, (self._task, options), items, self._schedule)

    @property
    def _p(self) -> int:
        return (*self._batch.values.shape, 1)[2]

    def __len__(self) -> int:
        return len(self._batch.values)

    def __iter__(self) -> Iterator[Fit]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, i: int) -> Fit:
        i = range(len(self))[operator.index(i)]
        whole = {**self._items, "curvature": self._curvature}, self._optimum
        item, optimum = jax.tree.map(lambda x: jax.device_put(x[i]), whole)
        task, labels = own_task(self._task, item), self._batch.labels_of(i)
        data = Data(self._batch.values[i, : self._batch.lengths[i]], labels)
        fit = make_fit(self._source, task, optimum, _outcome(task, optimum), data, self._names)
        model = own_model(fit.model, self._batch, self._items, i, len(data.values))
        return replace(fit, model=for_these_rows(model, self._p, labels))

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
        steps, batch = to_count(steps, "steps", 1), self._batch
        template = own_model(self._source, batch, self._items, 0, batch.values.shape[1])
        states = None if components is None else states_named(self._described().model, components)
        draws, drawing = read_uncertainty(parameter_uncertainty, draws, key)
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
        horizons, patches = read_horizons(template, batch, self._p, steps, future, each)
        drawn = None if drawing is None else (self._optimum, self._uncertainty.spread)
        shared = steps, request, read_level(level), key, drawing
        result = self._over(forecast_one, shared, future=patches, drawn=drawn)
        labels = described(self._labels(horizons), template, request)
        return self._finish(result, labels, request.method.draws)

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
        """`jaxssm.backtest` for every series. The result has a leading batch axis.

        The batch is fitted anew at each origin, with the options that these fits had.

        Args:
            steps: The horizon.
            first: How many time points the first forecast sees, or if negative how many before
                the end of each series it lies. By default, half the median length before.
            every: As in `jaxssm.backtest`, like the remaining arguments.
        """
        request, key = read_request(
            self._source, None, draws=draws, key=key, information=information
        )
        asked = to_count(steps, "steps", 1), request, read_level(level), key
        origins, period = (
            batch_origins(self._batch.lengths, first, every),
            to_count(period, "period", 1),
        )
        found = backtest_batch(
            self._task, self._settings, self._items, self._schedule, origins, asked
        )
        return scored(found, origins, self._batch.values, period, asked, self._labels())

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
        method, key = read_method(self._source, draws, key, antithetic, information)
        result, layout = self._over(smooth_one, (method, key, read_covariances(covariances)))
        return self._finish(result, self._described(layout), method.draws)

    def _described(self, layout: Layout | None = None) -> ResultLabels:
        """The labels of the batch, and those of its model."""
        if layout is None:
            first = jax.tree.map(operator.itemgetter(0), self._items)
            layout = outline(own_task(self._task, first)).layout
        labels = self._labels()
        return labels.replace(model=name_states(self._source, layout, labels.data))

    def _labels(self, horizons: tuple[Index | range, ...] | None = None) -> ResultLabels:
        """Label the rows of each series, which are those of its data or of its horizon."""
        batch = self._batch
        first = batch.labels[0]
        data = DataLabels(width=first.width, single=first.single, series=first.series)
        indexes = horizons or tuple(
            times(batch.labels_of(i), int(length)) for i, length in enumerate(batch.lengths)
        )
        rows = BatchLabels(ids=self.ids, headings=batch.columns, indexes=indexes)
        return ResultLabels(data=data, batch=rows)

    def _finish(self, result: Weighted, labels: ResultLabels, draws: int) -> Weighted:
        warn_of_weights(result.ess, draws)
        failed = np.isnan(self.loglik)
        return replace(result, status=np.where(failed, self.status, result.status))._labelled(
            labels
        )

    def _estimates(self) -> dict[str, np.ndarray]:
        """Each estimated number, over the series."""
        series, typical = self._batch.labels[0].series, np.argmax(self.converged)
        return {
            label: np.moveaxis(np.asarray(values), 0, -1)[place]
            for name, values in flat_names(self._names, self._optimum.values)
            for label, place in places(name, np.asarray(values[typical]), series)
        }

    def to_frame(self) -> Frame:
        """One row a series: its id, status, log-likelihood, criteria and estimates."""
        status = [Status(int(x)).name for x in self.status]
        head: dict[str, Collection[object]] = {
            self._batch.columns[0]: list(self.ids),
            "status": status,
        }
        numbers = {name: getattr(self, name) for name in ("converged", "loglik", "aic", "bic")}
        return frame({**head, **numbers, **self._estimates()})

    def plot(self) -> Figure:
        """A histogram of each parameter over the series that converged."""
        panels = [
            Subplot([Histogram(values[self.converged])], name, "series")
            for name, values in list(self._estimates().items())[:12]
        ]
        return draw(Drawing([panels[i : i + 3] for i in range(0, len(panels), 3)], sharex=False))

    def summary(self) -> Summary:
        """The statuses, and the quartiles of each parameter over the series that converged."""
        counts = Counter(Status(int(status)).name for status in self.status).most_common()
        quartiles = [
            (name, *map(number, np.quantile(values[self.converged], [0.25, 0.5, 0.75])))
            for name, values in self._estimates().items()
            if self.converged.any()
        ]
        tables = [
            TextTable(("status", "series"), [(name, str(count)) for name, count in counts]),
            TextTable(("calendar", "series", "rows filled in"), calendar_rows(self._batch.labels)),
            TextTable(("parameter", "25%", "median", "75%"), quartiles),
        ]
        y = self._batch.values.reshape(*self._batch.values.shape[:2], self._p)
        stuck = untransformed(self._task, y, self._p).any(axis=1).sum()
        notes = [UNTRANSFORMED.format(f"{stuck} of the series")] * bool(stuck)
        return Summary(repr(self._source), tables, notes)

    def __repr__(self) -> str:
        return f"Fits({len(self)} series, {int(self.converged.sum())} converged)"


@jit
def _outcome(task: Task, optimum: Optimum) -> Outcome:
    return outcome(Objective(task).filling(optimum.values), optimum)
