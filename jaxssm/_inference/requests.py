"""Define what is asked of a prediction, and the record that answers it."""

from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._families.quadrature import Cells
from .._jax.trees import Tensor, with_trailing_axes
from .._model.assembly import AssembledModel
from .approximations import Method
from .padding import Sizes, with_padding
from .posterior import Window

# One end of an interval in each cell of y, with a last axis if there are several levels.
Ends: TypeAlias = Float[Array, "n p *levels"]

TARGETS = ("signal", "rate", "mean", "observation")
DEFAULT_DRAWS = 4000


class Request(eqx.Module):
    """What to predict.

    Attributes:
        target: One of `TARGETS`.
        method: The approximation, and the number of importance draws.
        states: A mask of the states that make up the signal, or None if all of them do.
        cumulative: Whether to predict the running total.
        simulations: How many normal signals are drawn where a prediction must be simulated and
            the method has no importance draws.
    """

    target: str = eqx.field(static=True)
    method: Method
    states: Bool[Tensor, " m"] | None = None
    cumulative: bool = eqx.field(static=True, default=False)
    simulations: int = eqx.field(static=True, default=DEFAULT_DRAWS)

    def state_mask(self, assembled: AssembledModel) -> Bool[Tensor, "1 1 m"] | None:
        """Return `states` in a shape that broadcasts against the Z of a model or a member."""
        if self.states is None:
            return None
        if assembled.places is None:
            return self.states[None, None]
        return jnp.asarray(self.states)[assembled.places][None, None]

    def loadings(self, assembled: AssembledModel) -> tuple[Array, Array, Bool[Array, "#n p"]]:
        """Return the Z and d of the requested signal, and a mask of where it is undefined."""
        system = assembled.system
        mask = self.state_mask(assembled)
        if mask is None:
            return system.Z, system.d, assembled.undefined_signal
        undefined_signal = jnp.any(assembled.nan_loadings & mask, axis=2)
        Z = jnp.where(mask, system.Z, 0)
        if assembled.baseline is None or self.target == "signal":
            return Z, 0 * system.d, undefined_signal
        # The families take a signal that is measured from the baseline, even without the level.
        return Z, assembled.baseline.signal_intercept(Z), undefined_signal

    def on_usual_scale(self, band: "Band", assembled: AssembledModel, window: Window) -> "Band":
        """Shift a prediction of the signal back from its baseline to the usual Box-Cox scale."""
        baseline = assembled.baseline
        if baseline is None or self.target != "signal":
            return band
        if self.states is None:
            shift = baseline.shifts[None]
        else:
            Z, _, _ = self.loadings(assembled)
            shift = jnp.sum(Z * baseline.state_shift[None, None], axis=2)
        shift = window.cut(shift)
        if self.cumulative:
            shift = jnp.cumsum(shift, axis=0)
        shifted = {
            name: x + with_trailing_axes(shift, x.ndim) for name, x in band.statistics.items()
        }
        return band._replace(**shifted | {"std": band.std})

    def padded(self, sizes: Sizes) -> "Request":
        """Return the request for a model that is padded to these sizes."""
        return with_padding(self, sizes)


class Band(NamedTuple):
    """The moments and the interval of a prediction, at each time point of a window.

    Attributes:
        ess: The effective sample size, which is 0 if nothing was drawn.
    """

    mean: Cells
    std: Cells
    lower: Ends
    upper: Ends
    median: Cells
    ess: Float[Array, "*time"]
    status: Int[Array, ""]

    @property
    def statistics(self) -> dict[str, Array]:
        """The fields that have a value for each cell of y, by name."""
        names = ("mean", "std", "lower", "upper", "median")
        return {name: getattr(self, name) for name in names}
