"""The result of `fit_many`, and the verbs for a whole batch."""

import dataclasses
import functools
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._base.labels import Labels
from .._base.programs import program
from .._model.binding import without_indexes
from .._model.calendar import following
from .._model.data import Data
from .._model.leaves import inputs, owners, substitute, varies, with_parts
from .._model.models import AnyModel
from .._model.naming import describe, series_names
from .._model.part import replace
from .._model.patches import Reader
from .._model.values import to_count, to_leaf
from .._verbs.common import read_level, read_method, warn_of_weights
from .._verbs.prediction import Prediction, ahead, read_request
from .._verbs.smoothing import SmoothResult, smoothed
from .batch import Batch, per_series, stack
from .chunks import Schedule, gather
from .objective import Objective, Task
from .one import make_fit, outcome
from .pooling import borrowed_curvature, own_task
from .result import Fit, criteria, flags_of, named
from .search import Optimum
from .uncertainty import Uncertainty, measure

_outcome = program(outcome)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fits:
    """The fits of a batch. Each field of `Fit` is here with a leading batch axis.

    `fits[i]` is the `Fit` of the i-th series, and `len(fits)` their number.
    """

    _source: AnyModel
    _task: Task
    _optimum: Optimum
    _batch: Batch
    _items: dict[str, Any]
    _names: tuple[str, ...] | None
    _schedule: Schedule

    @property
    def ids(self) -> tuple[Any, ...]:
        """The ids or keys of the series, or else their positions."""
        return self._batch.ids or tuple(range(len(self)))

    @property
    def params(self) -> Any:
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
    def std_errors(self) -> Any:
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
        return self._over(_model, None)

    @functools.cached_property
    def _curvature(self) -> np.ndarray | None:
        if self._task.pooling is None:
            return None
        return borrowed_curvature(self._task, self._optimum, self._items, self._schedule)

    @functools.cached_property
    def _uncertainty(self) -> Uncertainty:
        return self._over(_measure, None, x=self._optimum.x, curvature=self._curvature)

    def _over(self, function: Any, options: Any, **more: Any) -> Any:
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
        data = Data(
            self._batch.values[i, : self._batch.lengths[i]], labels.updated(parameters=self._names)
        )
        fit = make_fit(self._source, task, optimum, _outcome(task, optimum), data)
        return replace(fit, model=self._own_model(fit.model, i, len(data.values)))

    def _own_model(self, model: AnyModel, i: int, length: int) -> AnyModel:
        """A model with the inputs of one series."""
        names, patches = self._batch.labels[0]["series"], self._items["patches"] or {}
        changed, varying = {}, set()
        for leaf in inputs(model, self._p, names):
            patch = patches.get(leaf.position)
            if patch is None and not varies(leaf):
                continue
            value = leaf.owner.part._timed(leaf.field, np.asarray(leaf.value), leaf.width)[:length]
            if patch is not None:
                own = patch.values[i, :length]
                value = own if patch.given is None else np.where(patch.given[i], own, value)
                if leaf.field == "x":
                    columns = leaf.owner.part._labels["columns"][leaf.member or 0].names
                    varying |= set(
                        columns if patch.given is None else np.array(columns)[patch.given[i]]
                    )
            changed[leaf.position] = to_leaf(value, leaf.field)
        model = without_indexes(substitute(model, changed), self._p, names)
        return with_parts(
            model, [_not_constant(o.part, varying) for o in owners(model, self._p, names)]
        )

    def forecast(
        self,
        steps: int,
        *,
        future: Mapping[str, Any] | None = None,
        each: Any = None,
        target: str = "observation",
        level: float = 0.95,
        components: str | Sequence[str] | None = None,
        draws: int | None = None,
        key: PRNGKeyArray | None = None,
        antithetic: bool = True,
    ) -> Prediction:
        """Forecast every series from its own end. The result has a leading batch axis.

        Args:
            steps: How many time points.
            future: Inputs over the horizon that all series share.
            each: Those with one entry a series, or a long frame of them.
            target: As in `jaxssm.forecast`, like the remaining arguments.
        """
        steps, batch = to_count(steps, "steps", 1), self._batch
        request, key = read_request(self._source, target, components, draws, key, antithetic)
        template = self._own_model(self._source, 0, batch.values.shape[1])
        reader = Reader(template, self._p, batch.labels[0]["series"], "future", complete=True)
        own = per_series(each, batch, "each") or [{}] * len(self)
        indexes = [batch.labels_of(i)["index"] for i in range(len(self))]
        horizons = tuple(
            following(x, int(n), steps) for x, n in zip(indexes, batch.lengths, strict=True)
        )
        if future is not None and not isinstance(future, Mapping):
            future = {name: future[name] for name in future.columns if name in reader.known}
        patches = [
            reader.read({**(future or {}), **x}, steps, h)
            for x, h in zip(own, horizons, strict=True)
        ]
        result = self._over(
            _forecast, (steps, request, read_level(level), key), future=stack(patches, steps)
        )
        return self._finish(
            result, self._labels().updated(horizon=horizons, target=target), request.method.draws
        )

    def smooth(
        self,
        *,
        draws: int = 0,
        key: PRNGKeyArray | None = None,
        antithetic: bool = True,
        information: str = "observed",
        covariances: bool = True,
    ) -> SmoothResult:
        """Smooth every series, as `jaxssm.smooth` does.

        The result has a leading batch axis, and is NaN past the end of a shorter series.
        """
        method, key = read_method(self._source, draws, key, antithetic, information)
        result, layout = self._over(_smooth, (method, key, bool(covariances)))
        return self._finish(
            result, describe(self._source, layout, self._labels(), self._p), method.draws
        )

    def _labels(self) -> Labels:
        batch, first = self._batch, self._batch.labels[0]
        labels = Labels(
            series=first["series"], single=first["single"], ids=self.ids, long=batch.columns
        )
        indexes = tuple(batch.labels_of(i)["index"] for i in range(len(self)))
        return labels.updated(
            series_names=series_names(labels, self._p), indexes=indexes, lengths=batch.lengths
        )

    def _finish(self, result: Any, labels: Labels, draws: int) -> Any:
        warn_of_weights(result.ess, draws)
        failed = np.isnan(self.loglik)
        return replace(result, status=np.where(failed, self.status, result.status))._labelled(
            labels
        )

    def to_frame(self) -> Any:
        """One row a series: its id, status, log-likelihood, criteria and estimates."""
        from .._presentation.frames import fits_frame

        return fits_frame(self)

    def plot(self) -> Any:
        """A histogram of each parameter over the series that converged."""
        from .._presentation.plots import plot_fits

        return plot_fits(self)

    def summary(self) -> Any:
        """The statuses, and the quartiles of each parameter over the series that converged."""
        from .._presentation.summary import summarize_fits

        return summarize_fits(self)

    def __repr__(self) -> str:
        return f"Fits({len(self)} series, {int(self.converged.sum())} converged)"


def _not_constant(part: Any, names: set[str]) -> Any:
    """A part in which these regressors need values for the future."""
    if not part._labels["columns"]:
        return part
    columns = (
        c._replace(constant=tuple(n for n in c.constant if n not in names))
        for c in part._labels["columns"]
    )
    return replace(part, _labels=Labels(columns=tuple(columns)))


def _model(shared: Any, item: dict[str, Any]) -> AnyModel:
    return Objective(own_task(shared[0], item)).model(item["values"])


def _measure(shared: Any, item: dict[str, Any]) -> Uncertainty:
    return measure(own_task(shared[0], item), item["x"])


def _forecast(shared: Any, item: dict[str, Any]) -> Prediction:
    options = item["future"], *shared[1], item["length"]
    return ahead(_model(shared, item), item["y"], *options)


def _smooth(shared: Any, item: dict[str, Any]) -> Any:
    result, layout = smoothed(_model(shared, item), item["y"], *shared[1])
    inside = jnp.arange(len(item["y"])) < item["length"]

    def cut(x: Any) -> Any:
        return jnp.where(inside.reshape(-1, *(1,) * (x.ndim - 1)), x, jnp.nan)

    fields = "state", "signal", "mean", "state_noise", "observation_noise"
    shown = {name: getattr(result, name) for name in fields}
    for name, each in shown.items():
        mean, cov, std = jax.tree.map(cut, (each.mean, each.cov, each.std))
        shown[name] = replace(each, mean=mean, cov=cov, std=std)
    loadings = result._loadings._replace(mean=cut(result._loadings.mean))
    return replace(result, **shown, _loadings=loadings), layout
