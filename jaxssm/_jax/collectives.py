"""Sums over the members of a panel, which the Kalman core runs side by side under `vmap`.

`lax.psum` would lose its axis name in a derivative rule that JAX traces after `vmap` has returned.
So this sum knows its axis by the member's number, which no other `vmap` runs over.

The sum is a primitive of our own. A model may be split into members only if the feature "panels"
is enabled; a system that stands alone needs no primitive.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .primitives import Primitive
from .trees import Tensor


@dataclasses.dataclass(frozen=True)
class Membership:
    """The panel that a system belongs to. By default the system stands alone, and this is false.

    The columns that its methods speak of are those of delta, the diffuse states.

    Attributes:
        member: The system's number in the panel.
        own: How many diffuse states are its own. The later ones are common to all members.
    """

    member: Int[Array, ""] | None = None
    own: int = 0

    def total(self, x: Array) -> Array:
        """Return the sum of x over the members."""
        return x if self.member is None else _sum_over_members(x, self.member)

    def all(self, x: Array) -> Bool[Array, ""]:
        """Return whether every entry of x is true, in every member."""
        if self.member is None:
            return jnp.all(x)
        return self.total(jnp.sum(~x)) == 0

    def common(self, columns: int) -> Bool[np.ndarray, " columns"]:
        """Return a mask of the columns that all members have, with any that follow delta's."""
        if self.member is None:
            return np.zeros(columns, bool)
        return np.arange(columns) >= self.own

    def joined(self, x: Array, common: ArrayLike) -> Array:
        """Return x, with the sum over the members in the entries that `common` marks."""
        return x if self.member is None else jnp.where(common, self.total(x), x)

    def shares(self, columns: int, dtype: np.dtype) -> Float[Tensor, " columns"]:
        """Return this member's share of each column: all of its own, and 1/p of a common one."""
        ones = np.ones(columns, dtype)
        if self.member is None:
            return ones
        return 1 / self.joined(jnp.asarray(ones), self.common(columns))

    def once(self, x: Array) -> Array:
        """Return x, which has an entry for each column, with the common ones in member 0 alone.

        They are 0 in the other members, so a sum over the members counts them once.
        """
        if self.member is None:
            return x
        return jnp.where(self.common(len(x)) & (self.member > 0), 0, x)

    def __bool__(self) -> bool:
        return self.member is not None


ALONE = Membership()


def _sum_over_members(x: Array, member: Array) -> Array:
    return _sum_primitive().bind(x, member)


@functools.cache
def _sum_primitive() -> Primitive:
    """Return the primitive for the sum. It cannot be compiled: the members' `vmap` removes it."""
    from jax.extend import core
    from jax.interpreters import ad, batching

    # The sum is linear in x, and is its own transpose.
    def jvp_rule(tangent: Array, _: Array, member: Array) -> Array:
        return _sum_over_members(tangent, member)

    def transpose_rule(cotangent: Array, _: object, member: Array) -> tuple[Array, None]:
        return _sum_over_members(ad.instantiate_zeros(cotangent), member), None

    primitive = core.Primitive("jaxssm_total")
    primitive.def_abstract_eval(lambda x, _: x)
    ad.defjvp(primitive, jvp_rule, None)
    ad.primitive_transposes[primitive] = transpose_rule
    batching.primitive_batchers[primitive] = _batching_rule
    return primitive


def _batching_rule(inputs: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int | None]:
    """Take the sum if this `vmap` runs over the members, and otherwise leave it to an outer one."""
    x, member = inputs
    x_axis, member_axis = axes
    if member_axis is None:
        return _sum_over_members(x, member), x_axis
    if x_axis is None:
        return x * len(member), None
    return jnp.sum(x, x_axis, x.dtype), None
