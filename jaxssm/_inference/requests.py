"""What is asked of a prediction, and what answers it."""

from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._families.quadrature import Cells
from .._jax.trees import Tensor
from .._model.assembly import AssembledModel
from .approximations import Method
from .padding import Sizes, with_padding

# One end of an interval in each cell of y, with a last axis if there are several levels.
Ends: TypeAlias = Float[Array, "n p *levels"]

TARGETS = ("signal", "rate", "mean", "observation")
DEFAULT_DRAWS = 4000


class Request(eqx.Module):
    """What to predict.

    Attributes:
        states: Marks those that make up the signal, unless all do.
        cumulative: Whether it is the running total.
        simulations: How many normal signals stand in for importance draws, where any are needed.
    """

    target: str = eqx.field(static=True)
    method: Method
    states: Bool[Tensor, " m"] | None = None
    cumulative: bool = eqx.field(static=True, default=False)
    simulations: int = eqx.field(static=True, default=DEFAULT_DRAWS)

    def chosen(self, assembled: AssembledModel) -> Bool[Tensor, "1 1 m"] | None:
        """`states`, to broadcast against Z."""
        if self.states is None:
            return None
        own = (
            self.states if assembled.places is None else jnp.asarray(self.states)[assembled.places]
        )
        return own[None, None]

    def loadings(self, assembled: AssembledModel) -> tuple[Array, Array, Bool[Array, "#n p"]]:
        """The Z and d of the signal that is asked for, and where it is undefined."""
        system, states = assembled.system, self.chosen(assembled)
        if states is None:
            return system.Z, system.d, assembled.undefined_signal
        return (
            jnp.where(states, system.Z, 0),
            0 * system.d,
            jnp.any(assembled.nan_loadings & states, axis=2),
        )

    def padded(self, sizes: Sizes) -> "Request":
        """The same for the model's size class."""
        return with_padding(self, sizes)


class Band(NamedTuple):
    """A prediction within a window."""

    mean: Cells
    std: Cells
    lower: Ends
    upper: Ends
    median: Cells
    ess: Float[Array, "*time"]
    status: Int[Array, ""]

    @property
    def arrays(self) -> tuple[Array, ...]:
        """Those that are shaped like y."""
        return self[:5]
