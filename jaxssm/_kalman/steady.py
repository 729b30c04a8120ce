"""The steady state: a scan that stops updating a covariance once that has stopped changing.

Full steps are taken in bursts. The recursion has settled when a whole burst, and then a single
step, leave it as it was. Steady steps follow for as long as the inputs stay the same.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._base.linalg import diagonal, epsilon, outer
from .._base.system import System
from .._jax.control import Carry, Step
from .._jax.kernel import fused
from .._jax.loops import at_time, scan_time
from .._jax.shortcuts import shortcut

# A burst has at least so many steps, over which a covariance may change by so many roundings. So
# no drift is lost that the full recursion could register.
_BURST = 8
# Shorter series, in all and for each state, seldom settle in time to repay the compilation.
_SHORTEST, _STEPS_A_STATE = 128, 16


class Steady(NamedTuple):
    """The steps of a settled recursion, which carry less. `leave` gives the whole carry again."""

    carry: PyTree
    step: Step[PyTree]
    leave: Callable[[PyTree], PyTree]


class Settling(NamedTuple):
    """How a recursion settles.

    Attributes:
        same: Where the inputs that decide the covariance are those of the step before.
        judge: From the carries around a burst, its last output and a memory: whether it was
            calm, and the new memory.
        steady: From a settled carry and its last output.
    """

    same: Bool[Array, " n"]
    memory: PyTree
    judge: Callable[[PyTree, PyTree, PyTree, PyTree], tuple[Array, PyTree]]
    steady: Callable[[PyTree, PyTree], Steady]


def may_settle(system: System, n: int) -> bool:
    """Whether a system is time-invariant, and its series long enough."""
    constant = all(len(x) == 1 for x in (system.Z, system.T, system.W, system.H))
    long = n >= max(_SHORTEST, _STEPS_A_STATE * len(system.a1))
    return constant and long and system.unpadded is None and not system.panel


def unchanged(old: Float[Array, "m m"], new: Float[Array, "m m"]) -> Bool[Array, ""]:
    """Whether two covariances differ by rounding alone."""
    scale = jnp.sqrt(abs(diagonal(new)))
    within = abs(new - old) <= _BURST * epsilon(new) * outer(scale, scale)
    return everywhere(within)


def everywhere(flags: Bool[Array, "i j"]) -> Bool[Array, ""]:
    """`all`, a row at a time: a kernel cannot hold a large reduction."""
    return lax.scan(lambda so_far, row: (so_far & jnp.all(row), None), jnp.array(True), flags)[0]


def repeats(x: Array, reverse: bool = False) -> Bool[Array, " n"]:
    """Where a row equals the one that a scan takes before it."""
    same = jnp.all(x[1:] == x[:-1], axis=range(1, x.ndim))
    return jnp.pad(same, (0, 1) if reverse else (1, 0))


def scan_settling(
    step: Step[Carry], carry: Carry, inputs: PyTree, settling: Settling, reverse: bool = False
) -> tuple[Carry, PyTree]:
    """`scan_time`, with steady steps where they give the same."""
    # `jit` lets both ways share one trace.
    step = jax.jit(step)
    return shortcut(
        lambda: scan_time(step, carry, inputs, len(settling.same), reverse=reverse),
        lambda: fused(lambda: _in_bursts(step, carry, inputs, settling, reverse)),
    )


def _in_bursts(
    step: Step[Carry], carry: Carry, inputs: PyTree, settling: Settling, reverse: bool
) -> tuple[Carry, PyTree]:
    n, zero = len(settling.same), jnp.int32(0)

    def time(done: Array) -> Array:
        return n - 1 - done if reverse else done

    def run(step: Step[PyTree], going: Callable[[Array], Array], *start: PyTree) -> PyTree:
        def body(loop: PyTree) -> PyTree:
            done, carry, outputs = loop
            carry, output = step(carry, at_time(inputs, t := time(done)))
            return done + 1, carry, jax.tree.map(lambda a, b: _stored(a, b, t), outputs, output)

        return lax.while_loop(lambda loop: (loop[0] < n) & going(loop[0]), body, start)

    def burst(loop: PyTree) -> PyTree:
        done, old, outputs, since, calm, memory = loop
        end = done + jnp.where(calm, 1, _BURST + lax.div(done - since, jnp.int32(_BURST)))
        done, new, outputs = run(step, lambda done: done < end, done, old, outputs)
        last = at_time(outputs, time(done - 1))
        again, memory = settling.judge(old, new, last, memory)
        settled, steady = calm & again, settling.steady(new, last)
        done, less, outputs = run(
            steady.step,
            lambda done: settled & at_time(settling.same, time(done)),
            *(done, steady.carry, outputs),
        )
        new = jax.tree.map(lambda a, b: jnp.where(settled, a, b), steady.leave(less), new)
        return done, new, outputs, jnp.where(settled, done, since), again & ~calm, memory

    shapes = jax.eval_shape(step, carry, at_time(inputs, zero))[1]
    outputs = jax.tree.map(lambda x: jnp.zeros((n, *x.shape), x.dtype), shapes)
    start = zero, carry, outputs, zero, jnp.array(False), settling.memory
    return lax.while_loop(lambda loop: loop[0] < n, burst, start)[1:3]


def _stored(rows: Array, row: Array, t: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, t, 0, allow_negative_indices=False)
