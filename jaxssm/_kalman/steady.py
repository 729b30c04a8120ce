"""The steady state: a scan that stops updating a covariance once that has stopped changing.

Full steps are taken in bursts. A burst is calm if it leaves the covariance as it was. The recursion
has settled when a whole burst, and then a single step, are calm. Cheaper steady steps follow for as
long as the inputs stay the same.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base.linalg import diagonal, epsilon, outer
from .._base.system import System
from .._jax.control import Carry, Step
from .._jax.kernel import fused
from .._jax.loops import at_time, scan_time
from .._jax.shortcuts import shortcut

# A burst has at least this many steps, and is calm if the covariance changes by at most this many
# rounding errors. So no drift is lost that the full recursion could register.
_BURST = 8
# A series that is shorter than either of these seldom settles in time to repay the compilation.
_FEWEST_STEPS = 128
_FEWEST_STEPS_PER_STATE = 16


class Steady(NamedTuple):
    """A settled recursion, whose carry has no covariance.

    Attributes:
        carry: The reduced carry.
        step: A step on the reduced carry, with the inputs and outputs of a full step.
        restore: Rebuilds the full carry from a reduced one.
    """

    carry: PyTree
    step: Step[PyTree]
    restore: Callable[[PyTree], PyTree]


class Settling(NamedTuple):
    """How to tell that a recursion has settled, and how to go on from there.

    Attributes:
        same: Where the inputs that decide the covariance are those of the step before.
        is_calm: Takes the carries before and after a burst, its last output and the memory.
            Returns whether the burst was calm, and the new memory.
        memory: The first value of what `is_calm` remembers between bursts.
        steady: Takes a settled carry and its last output, and returns the steady recursion.
    """

    same: Bool[Array, " n"]
    is_calm: Callable[[PyTree, PyTree, PyTree, PyTree], tuple[Array, PyTree]]
    memory: PyTree
    steady: Callable[[PyTree, PyTree], Steady]


def may_settle(system: System, n: int) -> bool:
    """Return whether it is worth looking for a steady state in n time points of a system."""
    time_invariant = all(len(x) == 1 for x in (system.Z, system.T, system.W, system.H))
    long_enough = n >= max(_FEWEST_STEPS, _FEWEST_STEPS_PER_STATE * len(system.a1))
    return time_invariant and long_enough and system.unpadded is None and not system.panel


def unchanged(old: Float[Array, "m m"], new: Float[Array, "m m"]) -> Bool[Array, ""]:
    """Return whether two covariances differ by rounding alone."""
    scale = jnp.sqrt(abs(diagonal(new)))
    return everywhere(abs(new - old) <= _BURST * epsilon(new) * outer(scale, scale))


def everywhere(flags: Bool[Array, "i j"]) -> Bool[Array, ""]:
    """Return `jnp.all(flags)`, row by row, since a fused kernel cannot hold a large reduction."""
    result, _ = lax.scan(lambda so_far, row: (so_far & jnp.all(row), None), jnp.array(True), flags)
    return result


def repeats(x: Array, *, reverse: bool = False) -> Bool[Array, " n"]:
    """Return where a row of x equals the one that a scan takes before it."""
    same = jnp.all(x[1:] == x[:-1], axis=range(1, x.ndim))
    return jnp.pad(same, (0, 1) if reverse else (1, 0))


def scan_settling(
    step: Step[Carry], carry: Carry, inputs: PyTree, settling: Settling, *, reverse: bool = False
) -> tuple[Carry, PyTree]:
    """Return the result of `scan_time`, taking steady steps wherever they give the same."""
    # `jit` lets both ways share one trace.
    step = jax.jit(step)
    return shortcut(
        lambda: scan_time(step, carry, inputs, len(settling.same), reverse=reverse),
        lambda: fused(lambda: _scan_in_bursts(step, carry, inputs, settling, reverse)),
    )


class _ScanProgress(NamedTuple):
    """How far a scan has come: the number of steps done, the carry, and the outputs so far."""

    done: Int[Array, ""]
    carry: PyTree
    outputs: PyTree


class _Bursts(NamedTuple):
    """The state of the loop over bursts.

    Attributes:
        unsettled_since: The number of steps that were done when the last steady state ended.
        confirming: Whether the last burst was calm, so that a single step is to confirm it.
        memory: What `Settling.is_calm` remembers.
    """

    progress: _ScanProgress
    unsettled_since: Int[Array, ""]
    confirming: Bool[Array, ""]
    memory: PyTree


def _scan_in_bursts(
    step: Step[Carry], carry: Carry, inputs: PyTree, settling: Settling, reverse: bool
) -> tuple[Carry, PyTree]:
    """Alternate bursts of full steps with runs of steady steps, which are empty until settled."""
    n = len(settling.same)

    def time(done: Array) -> Array:
        return n - 1 - done if reverse else done

    def advance(
        step: Step[PyTree], start: _ScanProgress, going: Callable[[Array], Array]
    ) -> _ScanProgress:
        """Take steps until the series ends or `going` rejects the number that are done."""

        def body(now: _ScanProgress) -> _ScanProgress:
            t = time(now.done)
            carry, output = step(now.carry, at_time(inputs, t))
            done = now.done + 1
            outputs = jax.tree.map(lambda rows, row: _set_row(rows, row, t), now.outputs, output)
            return _ScanProgress(done=done, carry=carry, outputs=outputs)

        return lax.while_loop(lambda now: (now.done < n) & going(now.done), body, start)

    def burst(state: _Bursts) -> _Bursts:
        before = state.progress
        # Bursts lengthen while nothing settles, so that the tests take a falling share of the time.
        length = _BURST + lax.div(before.done - state.unsettled_since, jnp.int32(_BURST))
        end = before.done + jnp.where(state.confirming, 1, length)
        after = advance(step, before, lambda done: done < end)

        last_output = at_time(after.outputs, time(after.done - 1))
        calm, memory = settling.is_calm(before.carry, after.carry, last_output, state.memory)
        settled = state.confirming & calm

        steady = settling.steady(after.carry, last_output)
        coasted = advance(
            steady.step,
            after._replace(carry=steady.carry),
            lambda done: settled & at_time(settling.same, time(done)),
        )
        restored = steady.restore(coasted.carry)
        carry = jax.tree.map(lambda a, b: jnp.where(settled, a, b), restored, after.carry)
        return _Bursts(
            progress=coasted._replace(carry=carry),
            unsettled_since=jnp.where(settled, coasted.done, state.unsettled_since),
            confirming=calm & ~state.confirming,
            memory=memory,
        )

    zero = jnp.int32(0)
    _, shapes = jax.eval_shape(step, carry, at_time(inputs, zero))
    outputs = jax.tree.map(lambda x: jnp.zeros((n, *x.shape), x.dtype), shapes)
    start = _Bursts(
        progress=_ScanProgress(done=zero, carry=carry, outputs=outputs),
        unsettled_since=zero,
        confirming=jnp.array(False),
        memory=settling.memory,
    )
    finished = lax.while_loop(lambda state: state.progress.done < n, burst, start).progress
    return finished.carry, finished.outputs


def _set_row(rows: Array, row: Array, t: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, t, 0, allow_negative_indices=False)
