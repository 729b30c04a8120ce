"""Make the covariance H of the observations diagonal, in the two ways of Helske (2017)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.labels import choose
from .._base.linalg import (
    diagonal,
    diagonal_matrix,
    epsilon,
    ldl,
    matmul,
    outer,
    safe_divide,
    sandwich,
    symmetric,
)
from .._base.system import System
from .._inference.approximations import Exact, Method
from .._inference.execution import run
from .._inference.routes import Work
from .._inputs.arrays import to_leaf
from .._inputs.checks import check_finite, check_variance
from .._inputs.kinds import Numbers, Series
from .._inputs.matrices import matrix_over_time
from .._kalman.problem import prepare
from .._kalman.smoother import full_H
from .._model.assembly import AssembledModel, Matrices, matrices_of, without_constant_axes
from .._model.binding import bind
from .._model.blocks import block_diagonal
from .._model.forms import is_gaussian
from .._model.models import AnyModel, StateSpace, from_matrices
from .result_labels import labels_of

# An entry of Q that cancels to less than this many rounding errors is taken to be 0.
_ROUNDING_ERRORS = 64


def diagonalize(
    model: AnyModel, y: Series, *, method: str = "ldl", cross_cov: Numbers | None = None
) -> tuple[StateSpace, Array]:
    """Rewrite a Gaussian model and its data so that H is diagonal and the likelihood is the same.

    No verb needs this, since each handles a full H itself. With `boxcox`, both are for the
    transformed data, so their likelihood lacks the Jacobian.

    Args:
        model: A Gaussian model without unknowns.
        y: `(n,)` or `(n, p)`, with NaN where it is missing.
        method: `"ldl"` factors H = L D L' for the series seen at each time point, and
            multiplies the observation equation by the inverse of L. A nearly exact series is
            eliminated after the noisy ones. `"augment"` appends the observation noise to the
            state, and leaves y as it is and H at 0.
        cross_cov: With `"augment"`, the covariance of eta[t] with the observation noise at t:
            `(k, p)` or `(n, k, p)`. It makes the noise of the two equations correlated.

    Returns:
        The new model, and the data that go with it.
    """
    choose("method", method, ("ldl", "augment"))
    bound = bind(model, y)
    if not is_gaussian(model):
        raise ValueError("Only a Gaussian model has an H. See approximate(model, y).model.")
    if cross_cov is not None:
        if method != "augment":
            raise ValueError("cross_cov needs method='augment'.")
        cross_cov = to_leaf(cross_cov, "cross_cov")
        check_finite(cross_cov, "cross_cov")
    work = Work("diagonalize", bound.model, bound.y, Method(Exact()), paddable=False)
    (matrices, data, joint), layout = run(work, _diagonalize, method, cross_cov)
    check_variance(joint, "The joint covariance that cross_cov gives with Q and H")
    labels = labels_of(bound, layout)
    state_names = labels.model.states
    if method == "augment":
        state_names += tuple(f"noise[{name}]" for name in labels.series_names)
    return from_matrices(matrices, state_names=state_names), data


def _diagonalize(
    assembled: AssembledModel, method: str, cross_cov: Array | None
) -> tuple[Matrices, Array, Array | None]:
    """Return the new matrices and data, and with `cross_cov` the covariance of all the noise."""
    if method == "ldl":
        matrices, data = _decorrelate(assembled.system, assembled.y)
        joint = None
    else:
        data = assembled.y
        matrices, joint = _augment(assembled.system, cross_cov, len(data))
    # A model has no status, so a failure shows as NaN in its initial state.
    matrices["a1"] *= jnp.where(assembled.status == 0, 1, jnp.nan)
    return matrices, data.reshape(assembled.data.shape), joint


def _decorrelate(system: System, y: Float[Array, "n p"]) -> tuple[Matrices, Float[Array, "n p"]]:
    """Multiply the observation equation by the inverse of L, where H = L D L'."""
    seen = ~jnp.isnan(y)
    H = jnp.where(outer(seen, seen), full_H(system), 0)
    L_inverse, D = _pivoted_ldl(H, scale=diagonal(H) + prepare(system, y).spread[None])
    data = matmul(L_inverse, jnp.where(seen, y - system.d, 0)[..., None])[..., 0]
    system = system._replace(Z=matmul(L_inverse, system.Z), H=D, d=0 * system.d[:1])
    return matrices_of(system), jnp.where(seen, data, jnp.nan)


def _pivoted_ldl(
    H: Float[Array, "n p p"], scale: Float[Array, "n p"]
) -> tuple[Float[Array, "n p p"], Float[Array, "n p"]]:
    """Return the inverse of L and the diagonal of D, where H = L D L'.

    The series are eliminated in their own order, except that those whose noise is a tiny share of
    their `scale` come last. They would otherwise give huge multipliers.
    """
    shares = lax.stop_gradient(diagonal(H) / scale)
    nearly_exact = shares < epsilon(H) ** 0.25 * jnp.max(shares, axis=1, keepdims=True)
    order = jnp.argsort(jnp.where(nearly_exact, -shares, -1))
    permutation = jax.nn.one_hot(order, H.shape[1], dtype=H.dtype)
    _, inverse, pivots = ldl(sandwich(permutation, H))
    return sandwich(permutation.mT, inverse), matmul(permutation.mT, pivots[..., None])[..., 0]


def _augment(system: System, cross_cov: Array | None, n: int) -> tuple[Matrices, Array | None]:
    """Append the observation noise to the state.

    Returns:
        The new matrices, and with `cross_cov` the joint covariance of eta and that noise.
    """
    H = full_H(system)
    _, m, k = system.R.shape
    p = system.Z.shape[1]
    eye = np.eye(p, dtype=H.dtype)[None]
    T = block_diagonal([system.T, 0 * eye])
    Q = system.Q
    joint = None
    if cross_cov is not None:
        S = matrix_over_time("Z", cross_cov).astype(H.dtype)
        if S.shape not in ((1, k, p), (n, k, p)):
            raise ValueError(
                f"cross_cov must be ({k}, {p}) or ({n}, {k}, {p}), not {cross_cov.shape}."
            )
        corner = jnp.pad(S, ((0, 0), (0, p), (k, 0)))
        joint = block_diagonal([Q, H]) + corner + corner.mT
        slope, Q = _regress_on_noise(Q, H, jnp.asarray(S))
        T += jnp.pad(matmul(system.R, slope), ((0, 0), (0, p), (m, 0)))
    # The disturbance at t draws the observation noise of t + 1.
    next_H = jnp.concatenate([H[1:], H[-1:]])
    matrices = without_constant_axes(
        Z=jnp.pad(system.Z, ((0, 0), (0, 0), (0, p))) + np.pad(eye, ((0, 0), (0, 0), (m, 0))),
        T=T,
        R=block_diagonal([system.R, eye]),
        Q=block_diagonal([Q, next_H]),
        H=jnp.zeros((1, p, p), H.dtype),
        c=jnp.pad(system.c, ((0, 0), (0, p))),
        d=system.d,
    )
    initial_state = {
        "a1": jnp.pad(system.a1, (0, p)),
        "P1": block_diagonal([system.P1[None], H[:1]])[0],
        "diffuse": system.structure.diffuse + (False,) * p,
        "_maximised": system.structure.profiled,
    }
    return matrices | initial_state, joint


def _regress_on_noise(Q: Array, H: Array, S: Array) -> tuple[Array, Array]:
    """Regress eta on the observation noise, with which it has the covariance S.

    Returns:
        The slope, and the covariance of the independent remainder.
    """
    _, L_inverse, pivots = ldl(H)
    H_inverse = sandwich(L_inverse.mT, diagonal_matrix(safe_divide(1, pivots)))
    slope = matmul(S, H_inverse)
    remainder = symmetric(Q - matmul(slope, S.mT))
    scale = jnp.sqrt(jnp.diagonal(Q, 0, 1, 2))
    rounding = _ROUNDING_ERRORS * jnp.finfo(remainder.dtype).eps * outer(scale, scale)
    return slope, jnp.where(abs(remainder) < rounding, 0, remainder)
