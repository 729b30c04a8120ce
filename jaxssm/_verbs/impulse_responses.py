"""Follow shocks through a model, and divide the variance of forecast errors among them."""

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

# A figure shows no more series, and no more shocks, than this.
_MOST_PLOTTED = 6


class _BySource(Result):
    """A result with a number for each step, series and source of variation."""

    def _level_drawn(self, asked: Tensor) -> None:
        return None

    def _frame(self, values: Array, sources: tuple[str, ...], first: int) -> Frame:
        """Return a frame with a row for each step, counted from `first`."""
        names = self._labels.series_names
        cube = _with_series_axis(values)
        columns = {
            source if values.ndim == 2 else (name, source): cube[:, i, j]
            for i, name in enumerate(names)
            for j, source in enumerate(sources)
        }
        return data_frame(columns, range(first, first + len(cube))).rename_axis("step")


def _with_series_axis(values: Array) -> np.ndarray:
    """Return the values with axes (steps, series, sources), also for a single series."""
    return np.reshape(np.asarray(values), (len(values), -1, values.shape[-1]))


class ImpulseResponses(_BySource):
    """How one shock moves the model, from the step at which it arrives.

    Attributes:
        signal: The response of each signal to each shock: (steps + 1, p, k), or (steps + 1, k)
            for a single series.
        state: The response of each state to each shock: (steps + 1, m, k).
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
        """Return the signal's responses as a pandas data frame, by series and shock."""
        return self._frame(self.signal, self.shocks, first=0)

    def _drawing(self, level: Tensor) -> Drawing:
        """Lay out a row for each series and a column for each shock."""
        responses = _with_series_axis(self.signal)
        steps = np.arange(len(responses))
        names = self._labels.series_names[:_MOST_PLOTTED]

        def subplot(i: int, j: int) -> Subplot:
            return Subplot(
                [Curve(steps, responses[:, i, j], "line"), Rule(0)],
                xlabel="steps" if i == len(names) - 1 else "",
                ylabel=names[i] if j == 0 else "",
                title=f"shock to {self.shocks[j]}" if i == 0 else "",
                whole=True,
            )

        columns = min(len(self.shocks), _MOST_PLOTTED)
        rows = [[subplot(i, j) for j in range(columns)] for i in range(len(names))]
        return Drawing(rows, height=2)


class VarianceDecomposition(_BySource):
    """Where the error of a forecast comes from, if the state is known when it is made.

    Attributes:
        shares: (steps, p, k + 1), or (steps, k + 1) for a single series, from one step ahead on.
            They sum to 1 over the shocks and the observation noise, which is last.
        variance: The variance of the forecast errors: (steps, p), or (steps,).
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
        """Return the shares as a pandas data frame, with a column for each series and source."""
        return self._frame(self.shares, self.sources, first=1)

    def _drawing(self, level: Tensor) -> Drawing:
        """Lay out a row of stacked shares for each series."""
        shares = _with_series_axis(self.shares)
        steps = np.arange(1, len(shares) + 1)
        names = self._labels.series_names[:_MOST_PLOTTED]
        rows = []
        for i, name in enumerate(names):
            subplot = Subplot(
                [Layers(steps, shares[:, i], self.sources)],
                xlabel="steps ahead" if i == len(names) - 1 else "",
                ylabel=f"share in {name}",
                whole=True,
            )
            rows.append([subplot])
        return Drawing(rows, legend="subplot")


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
    """Compute how each signal and state responds, over time, to a shock in each disturbance.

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
    steps = to_count(steps, "steps")
    row = _read_row(at, len(bound.y))
    work = _work("impulse_responses", bound)
    result, layout = run(work, _responses, steps, row, bool(orthogonal), bool(cumulative))
    return finish(result, labels_of(bound, layout), throw)


def variance_decomposition(
    model: AnyModel, y: Series, steps: int, *, at: int = -1, throw: bool = True
) -> VarianceDecomposition:
    """Divide the variance of forecast errors among the orthogonal shocks and the noise.

    For a series that is not Gaussian, the variance is that of its signal, and noise has no share.

    Args:
        model: A model without unknowns.
        y: The data. They give the series and their names.
        steps: The longest horizon.
        at: The row of y whose matrices hold at all steps, if they vary in time.
        throw: When called eagerly, raise on a bad status instead of returning it.
    """
    bound = bind(model, y)
    steps = to_count(steps, "steps", 1)
    row = _read_row(at, len(bound.y))
    result, layout = run(_work("variance_decomposition", bound), _decomposition, steps, row)
    return finish(result, labels_of(bound, layout), throw)


def _work(verb: str, bound: BoundModel) -> Work:
    return Work(verb, bound.model, bound.y, Method(Exact()), paddable=False)


def _read_row(at: int, n: int) -> int:
    """Convert `at`, which may count from the end, to a position among n rows."""
    if not hasattr(at, "__index__") or not -n <= operator.index(at) < n:
        raise ValueError(f"at must be the position of one of the {n} rows of y, but is {at!r}.")
    return operator.index(at) % n


def _follow_shocks(
    assembled: AssembledModel, steps: int, row: int, orthogonal: bool
) -> tuple[Float[Array, "steps p k"], Float[Array, "steps m k"]]:
    """Return the paths of the signals and states after each shock, with one row's matrices."""
    system = assembled.system
    matrices = (system.Z, system.T, system.R, system.Q, assembled.nan_loadings)
    Z, T, R, Q, nan_loadings = at_time(matrices, jnp.int32(row))
    impact = matmul(R, square_root(Q)) if orthogonal else R
    _, states = scan(lambda state, _: (matmul(T, state), state), impact, None, steps)
    # A loading that is NaN matters only if the shock moves its state.
    undefined = jnp.any(nan_loadings[None, :, :, None] & (states != 0)[:, None], axis=2)
    return jnp.where(undefined, jnp.nan, matmul(Z[None], states)), states


def _responses(
    assembled: AssembledModel, steps: int, row: int, orthogonal: bool, cumulative: bool
) -> ImpulseResponses:
    """Return the impulse responses of an assembled model, without labels."""
    signal, state = _follow_shocks(assembled, steps + 1, row, orthogonal)
    if cumulative:
        signal = jnp.cumsum(signal, axis=0)
        state = jnp.cumsum(state, axis=0)
    if assembled.single:
        signal = signal[:, 0]
    result = ImpulseResponses(signal=signal, state=state, status=assembled.status)
    return nan_on_failure(result, assembled.status)


def _decomposition(assembled: AssembledModel, steps: int, row: int) -> VarianceDecomposition:
    """Return the variance decomposition of an assembled model, without labels."""
    system = assembled.system
    signal, _ = _follow_shocks(assembled, steps, row, orthogonal=True)
    H = at_time(diagonal(system.H) if system.correlated else system.H, jnp.int32(row))
    noise = jnp.where(assembled.observations.gaussian, H[None], 0)
    noise = jnp.broadcast_to(noise, signal.shape[:2])
    parts = jnp.concatenate([jnp.cumsum(signal**2, axis=0), noise[..., None]], axis=2)
    if assembled.single:
        parts = parts[:, 0]
    variance = jnp.sum(parts, axis=-1)
    shares = safe_divide(parts, variance[..., None], jnp.nan)
    result = VarianceDecomposition(shares=shares, variance=variance, status=assembled.status)
    return nan_on_failure(result, assembled.status)
