"""`diagonalize`: the paper's two ways to make H diagonal."""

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


def diagonalize(
    model: AnyModel, y: Series, *, method: str = "ldl", cross_cov: Numbers | None = None
) -> tuple[StateSpace, Array]:
    """A Gaussian model with a diagonal H, and its data, that have the same likelihood.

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
    """
    choose("method", method, ("ldl", "augment"))
    bound = bind(model, y)
    if not is_gaussian(model):
        raise ValueError("Only a Gaussian model has an H. See approximate(model, y).model.")
    if cross_cov is not None:
        if method != "augment":
            raise ValueError("cross_cov needs method='augment'.")
        check_finite(cross_cov := to_leaf(cross_cov, "cross_cov"), "cross_cov")
    work = Work("diagonalize", bound.model, bound.y, Method(Exact()), paddable=False)
    (matrices, data, joint), layout = run(work, _diagonalize, method, cross_cov)
    check_variance(joint, "The joint covariance that cross_cov gives with Q and H")
    labels = labels_of(bound, layout)
    noises = [f"noise[{name}]" for name in labels.series_names] * (method == "augment")
    return from_matrices(matrices, state_names=(*labels.model.states, *noises)), data


def _diagonalize(
    assembled: AssembledModel, method: str, cross_cov: Array | None
) -> tuple[Matrices, Array, Array | None]:
    system, data, joint = assembled.system, assembled.y, None
    if method == "ldl":
        seen = ~jnp.isnan(data)
        H = jnp.where(outer(seen, seen), full_H(system), 0)
        unmix, H = _decorrelated(H, diagonal(H) + prepare(system, data).spread[None])
        data = matmul(unmix, jnp.where(seen, data - system.d, 0)[..., None])[..., 0]
        system = system._replace(Z=matmul(unmix, system.Z), H=H, d=0 * system.d[:1])
        matrices, data = matrices_of(system), jnp.where(seen, data, jnp.nan)
    else:
        matrices, joint = _augmented(system, cross_cov, len(data))
    matrices["a1"] *= jnp.where(assembled.status == 0, 1, jnp.nan)
    return matrices, data.reshape(assembled.data.shape), joint


def _decorrelated(
    H: Float[Array, "n p p"], scale: Float[Array, "n p"]
) -> tuple[Float[Array, "n p p"], Float[Array, "n p"]]:
    """The inverse of L, and D. Series go in their own order unless a multiplier would be huge."""
    shares = lax.stop_gradient(diagonal(H) / scale)
    exact = shares < epsilon(H) ** 0.25 * jnp.max(shares, axis=1, keepdims=True)
    order = jax.nn.one_hot(jnp.argsort(jnp.where(exact, -shares, -1)), H.shape[1], dtype=H.dtype)
    _, inverse, pivots = ldl(sandwich(order, H))
    return sandwich(order.mT, inverse), matmul(order.mT, pivots[..., None])[..., 0]


def _augmented(system: System, cross_cov: Array | None, n: int) -> tuple[Matrices, Array | None]:
    H, (m, k), p = full_H(system), system.R.shape[1:], system.Z.shape[1]
    eye, Q, joint = np.eye(p, dtype=H.dtype)[None], system.Q, None
    T = block_diagonal([system.T, 0 * eye])
    if cross_cov is not None:
        S = matrix_over_time("Z", cross_cov).astype(H.dtype)
        if S.shape not in ((1, k, p), (n, k, p)):
            raise ValueError(
                f"cross_cov must be ({k}, {p}) or ({n}, {k}, {p}), not {cross_cov.shape}."
            )
        corner = jnp.pad(S, ((0, 0), (0, p), (k, 0)))
        joint = block_diagonal([Q, H]) + corner + corner.mT
        # eta is its regression on the observation noise, plus an independent rest.
        _, unmix, pivots = ldl(H)
        slope = matmul(S, sandwich(unmix.mT, diagonal_matrix(safe_divide(1, pivots))))
        Q = symmetric(Q - matmul(slope, S.mT))
        scale = jnp.sqrt(jnp.diagonal(system.Q, 0, 1, 2))
        Q = jnp.where(abs(Q) < 64 * jnp.finfo(Q.dtype).eps * outer(scale, scale), 0, Q)
        T += jnp.pad(matmul(system.R, slope), ((0, 0), (0, p), (m, 0)))
    matrices = without_constant_axes(
        Z=jnp.pad(system.Z, ((0, 0), (0, 0), (0, p))) + np.pad(eye, ((0, 0), (0, 0), (m, 0))),
        T=T,
        R=block_diagonal([system.R, eye]),
        Q=block_diagonal([Q, jnp.concatenate([H[1:], H[-1:]])]),
        H=jnp.zeros((1, p, p), H.dtype),
        c=jnp.pad(system.c, ((0, 0), (0, p))),
        d=system.d,
    )
    start = {
        "a1": jnp.pad(system.a1, (0, p)),
        "P1": block_diagonal([system.P1[None], H[:1]])[0],
        "diffuse": system.structure.diffuse + (False,) * p,
        "_maximised": system.structure.profiled,
    }
    return matrices | start, joint
