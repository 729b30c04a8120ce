"""`impulse_responses` and `variance_decomposition`."""

import operator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.extras import Frame
from .._base.failures import nan_on_failure
from .._base.linalg import diagonal, matmul, safe_divide, square_root
from .._base.status import Status
from .._inference.approximations import Exact, Method
from .._inference.execution import run
from .._inference.routes import Work
from .._inputs.arrays import to_count
from .._inputs.kinds import Series
from .._jax.control import scan
from .._jax.loops import at_time
from .._jax.trees import Tensor
from .._model.assembly import AssembledModel
from .._model.binding import BoundModel, bind
from .._model.models import AnyModel
from .display.figures import Drawing, Subplot
from .display.frames import data_frame
from .display.marks import Curve, Layers, Rule
from .result import Result, finish
from .result_labels import labels_of

_MOST_PANELS = 6


class _BySource(Result):
    """Numbers for each step, series and source."""

    def _level_drawn(self, asked: Tensor) -> None:
        return None

    def _frame(self, values: Array, sources: tuple[str, ...], first: int) -> Frame:
        names, cube = self._labels.series_names, _cube(values)
        columns = {
            source if values.ndim == 2 else (name, source): cube[:, i, j]
            for i, name in enumerate(names)
            for j, source in enumerate(sources)
        }
        return data_frame(columns, range(first, first + len(cube))).rename_axis("step")


def _cube(values: Array) -> np.ndarray:
    return np.reshape(np.asarray(values), (len(values), -1, values.shape[-1]))


class ImpulseResponses(_BySource):
    """How one shock moves the model, from the step at which it arrives.

    Attributes:
        signal: (steps + 1, p, k), or (steps + 1, k) for a single series.
        state: (steps + 1, m, k).
        status: How the computation ended.
    """

    signal: Array
    state: Array
    status: Status | Array

    @property
    def shocks(self) -> tuple[str, ...]:
        """The name of each shock."""
        return self._labels.model.disturbances

    def to_frame(self) -> Frame:
        """The signal's responses as a pandas data frame, with a column a series and shock."""
        return self._frame(self.signal, self.shocks, 0)

    def _drawing(self, level: Tensor) -> Drawing:
        """A row for each series and a column for each shock, up to six of each."""
        cube, names = _cube(self.signal)[:, :_MOST_PANELS], self._labels.series_names
        steps, last = np.arange(len(cube)), cube.shape[1] - 1

        def panel(i: int, j: int, shock: str) -> Subplot:
            marks = Curve(steps, cube[:, i, j], "line"), Rule(0)
            title = f"shock to {shock}" * (i == 0)
            return Subplot(marks, "steps" * (i == last), names[i] * (j == 0), title, whole=True)

        shocks = list(enumerate(self.shocks[:_MOST_PANELS]))
        return Drawing([[panel(i, *each) for each in shocks] for i in range(last + 1)], height=2)


class VarianceDecomposition(_BySource):
    """Where the error of a forecast comes from, if the state is known when it is made.

    Attributes:
        shares: (steps, p, k + 1), or (steps, k + 1) for a single series, from one step ahead on.
            They sum to 1 over the shocks and the observation noise, which is last.
        variance: What they are shares of: (steps, p), or (steps,).
        status: How the computation ended.
    """

    shares: Array
    variance: Array
    status: Status | Array

    @property
    def sources(self) -> tuple[str, ...]:
        """The name of each shock, and then `"observation"`."""
        return (*self._labels.model.disturbances, "observation")

    def to_frame(self) -> Frame:
        """The shares as a pandas data frame, with a column a series and source."""
        return self._frame(self.shares, self.sources, 1)

    def _drawing(self, level: Tensor) -> Drawing:
        cube, names = _cube(self.shares)[:, :_MOST_PANELS], self._labels.series_names
        steps, last = np.arange(1, len(cube) + 1), cube.shape[1] - 1
        panels = [
            Subplot(
                [Layers(steps, cube[:, i], self.sources)],
                "steps ahead" * (i == last),
                f"share in {names[i]}",
                whole=True,
            )
            for i in range(last + 1)
        ]
        return Drawing([[panel] for panel in panels], legend="subplot")


def impulse_responses(
    model: AnyModel,
    y: Series,
    steps: int,
    *,
    orthogonal: bool = True,
    cumulative: bool = False,
    at: int = -1,
    throw: bool = True,
) -> ImpulseResponses:
    """The response of each signal and state to a shock in each disturbance.

    Args:
        model: A model without unknowns.
        y: The data. They give the series and their names.
        steps: How many time points to follow a shock for, after the one at which it arrives.
        orthogonal: Give uncorrelated shocks of one standard deviation, by the Cholesky factor of
            Q: each moves its own disturbance and the later ones. If false, a shock is one unit of
            its own disturbance.
        cumulative: Add up the responses over the steps, as for a series that was differenced.
        at: The row of y whose matrices hold at all steps, if they vary in time.
        throw: When called eagerly, raise on a bad status instead of returning it.
    """
    bound = bind(model, y)
    options = to_count(steps, "steps"), _row(at, len(bound.y)), bool(orthogonal), bool(cumulative)
    result, layout = run(_work("impulse_responses", bound), _responses, *options)
    return finish(result, labels_of(bound, layout), throw)


def variance_decomposition(
    model: AnyModel, y: Series, steps: int, *, at: int = -1, throw: bool = True
) -> VarianceDecomposition:
    """The share of each orthogonal shock, and of the noise, in the variance of forecast errors.

    A series that is not Gaussian has the variance of its signal divided, and no share of noise.

    Args:
        model: A model without unknowns.
        y: The data. They give the series and their names.
        steps: The longest horizon.
        at: As in `impulse_responses`, like `throw`.
    """
    bound = bind(model, y)
    result, layout = run(
        _work("variance_decomposition", bound),
        _decomposition,
        to_count(steps, "steps", 1),
        _row(at, len(bound.y)),
    )
    return finish(result, labels_of(bound, layout), throw)


def _work(verb: str, bound: BoundModel) -> Work:
    return Work(verb, bound.model, bound.y, Method(Exact()), paddable=False)


def _row(at: int, n: int) -> int:
    if not hasattr(at, "__index__") or not -n <= operator.index(at) < n:
        raise ValueError(f"at must be the position of one of the {n} rows of y, but is {at!r}.")
    return operator.index(at) % n


def _paths(
    assembled: AssembledModel, steps: int, at: int, orthogonal: bool
) -> tuple[Float[Array, "steps p k"], Float[Array, "steps m k"]]:
    system = assembled.system
    Z, T, R, Q, absent = at_time((*system[:4], assembled.nan_loadings), jnp.int32(at))
    first = matmul(R, square_root(Q)) if orthogonal else R
    states = scan(lambda x, _: (matmul(T, x), x), first, None, steps)[1]
    lost = jnp.any(absent[None, :, :, None] & (states != 0)[:, None], axis=2)
    return jnp.where(lost, jnp.nan, matmul(Z[None], states)), states


def _responses(
    assembled: AssembledModel, steps: int, at: int, orthogonal: bool, cumulative: bool
) -> ImpulseResponses:
    signal, state = (
        jnp.cumsum(x, axis=0) if cumulative else x
        for x in _paths(assembled, steps + 1, at, orthogonal)
    )
    result = ImpulseResponses(signal[:, 0] if assembled.single else signal, state, assembled.status)
    return nan_on_failure(result, assembled.status)


def _decomposition(assembled: AssembledModel, steps: int, at: int) -> VarianceDecomposition:
    system, signal = assembled.system, _paths(assembled, steps, at, True)[0]
    H = at_time(diagonal(system.H) if system.correlated else system.H, jnp.int32(at))
    noise = jnp.broadcast_to(
        jnp.where(assembled.observations.gaussian, H[None], 0), signal.shape[:2]
    )
    parts = jnp.concatenate([jnp.cumsum(signal**2, axis=0), noise[..., None]], axis=2)
    parts = parts[:, 0] if assembled.single else parts
    variance = jnp.sum(parts, axis=-1)
    result = VarianceDecomposition(
        safe_divide(parts, variance[..., None], jnp.nan), variance, assembled.status
    )
    return nan_on_failure(result, assembled.status)
