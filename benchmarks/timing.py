"""Time several contenders in turn, so that a noisy machine treats them alike."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

import jaxssm as ssm
from jaxssm._inference.repetitions import forget

ROUNDS = 9
SAMPLE_SECONDS = 0.03
BUDGET_SECONDS = 2.0

METHOD = (
    f"A warm time is the minimum over {ROUNDS} rounds in which the libraries take turns; fast "
    f"calls are averaged over {SAMPLE_SECONDS * 1e3:.0f} ms within a round, and a library leaves "
    f"the rounds once it has used {BUDGET_SECONDS:.0f} s. A cold time is the first call, with "
    "tracing and compilation but without imports or a cache. Between the two, a fit moves "
    "to its specialised program, as it would in a long loop."
)


class Arm(NamedTuple):
    """One library's way to do one task.

    Attributes:
        seconds: Does the task so many times, and gives the total time.
        answer: The named arrays from the last time.
        compiles: Whether the first call includes compilation by JAX.
        specialises: Whether it is warm only on the specialised route, which a long loop moves to.
    """

    seconds: Callable[[int], float]
    answer: Callable[[], dict[str, Any]]
    compiles: bool = False
    specialises: bool = False


class Timing(NamedTuple):
    cold: float
    warm: float


def python_arm(function, compiles=False):
    """The arm of a function that returns its finished answer."""
    answer = None

    def seconds(count):
        nonlocal answer
        start = time.perf_counter()
        for _ in range(count):
            answer = function()
        return time.perf_counter() - start

    return Arm(seconds, lambda: answer, compiles)


def jitted_arm(function, *arguments):
    """The arm of a function under `jit`, with its arguments already on the device."""
    compiled, arguments = jax.jit(function), jax.device_put(arguments)
    return python_arm(lambda: jax.block_until_ready(compiled(*arguments)), compiles=True)


def _specialised(arm):
    """The same arm on the specialised route, with its program compiled."""
    seconds = ssm.route("specialised")(arm.seconds)
    seconds(1)
    return arm._replace(seconds=seconds)


def race(arms, quick):
    """The timing of each arm. Nothing that an earlier row compiled is kept."""
    forget()
    cold = {name: arm.seconds(1) for name, arm in arms.items()}
    arms = {name: _specialised(arm) if arm.specialises else arm for name, arm in arms.items()}
    warm = {name: math.inf if arm.compiles else cold[name] for name, arm in arms.items()}
    spent = {name: 0 if arm.compiles else cold[name] for name, arm in arms.items()}
    for _ in range(2 if quick else ROUNDS):
        for name, arm in arms.items():
            if spent[name] < (0.2 if quick else BUDGET_SECONDS):
                count = max(1, int(SAMPLE_SECONDS / warm[name]))
                seconds = arm.seconds(count)
                warm[name], spent[name] = min(warm[name], seconds / count), spent[name] + seconds
    return {name: Timing(cold[name], warm[name]) for name in arms}
