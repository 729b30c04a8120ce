"""The gradient of the diffuse log-likelihood, from one backward pass (DK 7.3.3).

Products such as r r' are averaged over the posterior of delta. In the columns of
`Estimate.basis` that average is a sum over the last axis, and the last column is the mean.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.linalg import diagonal, gram, matmul
from .._base.system import System
from .._jax.control import cond
from .backward import ScorePass, score_pass
from .diffuse import Estimate, least_norm, weighted_innovations
from .forward import Forward, State, before_update
from .problem import Problem

# The arrays whose gradients need the filter to have kept its states.
NEED_STATES = frozenset({"T", "Z"})


def gradients(
    system: System, problem: Problem, filtered: Forward, delta: Estimate, names: set[str]
) -> dict[str, Array]:
    """Return the gradient in each named array, which is y or a field of the system.

    A gradient may have a term for each time point even if its array is constant. That in a
    diagonal W has only the diagonal.
    """
    weighted = weighted_innovations(filtered.gains, delta)
    if names & NEED_STATES:
        # Where T or Z varies, the determinant needs the pseudo-inverse and no other inverse.
        delta = least_norm(delta, system.panel)
    scores = score_pass(system, problem, filtered, weighted, names)
    formulas = {
        "y": lambda: -scores.u[..., -1],
        "d": lambda: scores.u[..., -1],
        "H": lambda: _gradient_in_H(system, scores),
        "W": lambda: _gradient_in_W(system, scores),
        "c": lambda: scores.r[..., -1],
        "a1": lambda: scores.first.r[:, -1],
        "P1": lambda: (gram(scores.first.r) - scores.first.N) / 2,
        "T": lambda: _gradient_in_T(system, filtered.kept, delta, scores),
        "Z": lambda: _gradient_in_Z(problem, filtered, delta, scores),
    }

    def gradient(name: str) -> Array:
        if system.unpadded is None or name not in system.unpadded.moves:
            return formulas[name]()
        # A padded system learns only at run time whether a costly gradient is needed.
        zeros = functools.partial(jnp.zeros_like, getattr(system, name))
        return cond(system.unpadded.moves[name], formulas[name], zeros)

    return {name: gradient(name) for name in formulas if name in names}


def _gradient_in_H(system: System, scores: ScorePass) -> Array:
    """Return (u u' - D) / 2, or its diagonal if H is diagonal."""
    if system.correlated:
        return (gram(scores.u) - scores.D) / 2
    variances = scores.D if scores.C is None else diagonal(scores.D)
    return (jnp.sum(scores.u**2, axis=-1) - variances) / 2


def _gradient_in_W(system: System, scores: ScorePass) -> Array:
    """Return (r r' - N) / 2, with zeros outside the range of the disturbed states."""
    span = system.structure.span
    margins = span.start, len(system.a1) - span.stop
    state_axes = scores.W_scores.ndim - 1
    return jnp.pad(scores.W_scores, [(0, 0)] + [margins] * state_axes) / 2


def _gradient_in_T(
    system: System, filtered: State, delta: Estimate, scores: ScorePass
) -> Float[Array, "n m m"]:
    """Return r alpha' - N T P, with zeros in the columns of T that are known constants."""
    m = len(system.a1)
    pattern = np.frombuffer(system.structure.pattern).reshape(m, m)
    columns = np.flatnonzero(np.isnan(pattern).any(axis=0))
    TP = matmul(system.T, filtered.P[:, :, columns])
    alpha = matmul(filtered.A[:, columns], delta.basis[None]) + matmul(TP.mT, scores.r)
    gradient = matmul(scores.r, alpha.mT) - matmul(scores.N, TP)
    if len(system.T) == 1:
        gradient = jnp.sum(gradient, axis=0, keepdims=True)
    return matmul(gradient, np.eye(m, dtype=gradient.dtype)[None, columns])


def _gradient_in_Z(
    problem: Problem, filtered: Forward, delta: Estimate, scores: ScorePass
) -> Float[Array, "n p m"]:
    """Return u alpha' - C P, with P predicted."""
    A, P = before_update(problem, filtered.gains, filtered.kept)
    r = jnp.concatenate([scores.first.r[None], scores.r[:-1]])
    alpha = matmul(A, delta.basis[None]) + matmul(P, r)
    CP = matmul(scores.C, P) if scores.CP is None else scores.CP
    return matmul(scores.u, alpha.mT) - CP
