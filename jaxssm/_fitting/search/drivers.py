"""Feed a search with evaluations until it ends: within a compiled program, or on the host."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Array

from ..._inference.approximations import ModeStart
from ..._jax.control import while_loop
from ..._jax.waiting import retitle
from .bfgs import Point
from .machine import Search, SearchState

# Evaluates the objective at some coordinates. The search for the mode starts from the second.
ValueAndGrad: TypeAlias = Callable[[Array, ModeStart | None], Point]


def run_traced(search: Search, value_and_grad: ValueAndGrad) -> SearchState:
    """Run a search as one `lax.while_loop`, whose body holds the objective once."""

    def turn(state: SearchState) -> SearchState:
        return search.step(state, value_and_grad(state.trial, state.mode))

    return while_loop(lambda state: state.running, turn, search.init())


def run_on_host(search: Search, value_and_grad: ValueAndGrad) -> SearchState:
    """Run a search with NumPy. It shows its progress, and Ctrl-C stops it between evaluations."""
    evaluations = 0
    best_loglik = -math.inf
    with np.errstate(all="ignore"):
        state = search.init()
        while state.running:
            point = value_and_grad(state.trial, state.mode)
            state = search.step(state, point)
            evaluations += 1
            best_loglik = max(best_loglik, float(point.extra.value))
            retitle(f"fit, {evaluations} evaluations, best log-likelihood {best_loglik:.4f}")
    return state
