"""Sums over the members of a panel, which the engine runs side by side under `vmap`.

`lax.psum` would lose its axis name in a derivative rule that JAX traces after `vmap` has returned.
So this sum knows its axis by the member's number, which no other `vmap` runs over.
"""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .trees import Tensor


@dataclasses.dataclass(frozen=True)
class Membership:
    """The panel that a system belongs to. By default the system stands alone.

    Attributes:
        member: The system's number.
        own: How many diffuse states are its own. The later ones are common to all members.
    """

    member: Int[Array, ""] | None = None
    own: int = 0

    def total(self, x: Array) -> Array:
        """The sum over the members."""
        return x if self.member is None else _total_p.bind(x, self.member)

    def all(self, x: Array) -> Bool[Array, ""]:
        """Whether something holds everywhere, in every member."""
        return jnp.all(x) if self.member is None else self.total(jnp.sum(~x)) == 0

    def common(self, columns: int) -> Bool[np.ndarray, " columns"]:
        """The columns of delta, and any after them, that all members have."""
        return (np.arange(columns) >= self.own) & (self.member is not None)

    def joined(self, x: Array, common: ArrayLike) -> Array:
        """x, with the sum over the members in its `common` entries."""
        return x if self.member is None else jnp.where(common, self.total(x), x)

    def shares(self, columns: int, dtype: np.dtype) -> Float[Tensor, " columns"]:
        """The share that this member has in each column."""
        ones = np.ones(columns, dtype)
        return 1 / self.joined(jnp.asarray(ones), self.common(columns)) if self else ones

    def once(self, x: Array) -> Array:
        """Entries for the columns of delta, of which only the first member has the common ones."""
        if self.member is None:
            return x
        return jnp.where(self.common(len(x)) & (self.member > 0), 0, x)

    def __bool__(self) -> bool:
        return self.member is not None


ALONE = Membership()


def _batch(inputs: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int | None]:
    (x, member), (axis, members) = inputs, axes
    if members is None:
        return _total_p.bind(x, member), axis
    return x * len(member) if axis is None else jnp.sum(x, axis, x.dtype), None


_total_p = core.Primitive("jaxssm_total")
_total_p.def_abstract_eval(lambda x, _: x)
ad.defjvp(_total_p, lambda tangent, _, member: _total_p.bind(tangent, member), None)
ad.primitive_transposes[_total_p] = lambda cotangent, _, member: (
    _total_p.bind(ad.instantiate_zeros(cotangent), member),
    None,
)
batching.primitive_batchers[_total_p] = _batch
