"""Small linear algebra that survives singular matrices, and their derivatives."""

import functools
import math
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree, Shaped

from .._jax.control import scan, while_loop
from .._jax.trees import Tensor

# Accelerators multiply float32 matrices at reduced precision unless told otherwise.
einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)
matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)

# Up to these sizes plain arithmetic in a loop body beats a call to a library.
_LARGEST_UNROLLED = 24
_LARGEST_SUMMED = 1024
_FEWEST_GROUPED, _GROUP = 2048, 8


def epsilon(x: Tensor) -> float:
    """The rounding error of x's dtype, which every tolerance is a power of."""
    return float(jnp.finfo(x.dtype).eps)


def dot(z: Float[Array, " i"], X: Float[Array, "i j"]) -> Float[Array, " j"]:
    """z' X, for use inside a loop."""
    return jnp.sum(z[:, None] * X, axis=0) if X.size <= _LARGEST_SUMMED else matmul(z, X)


def matvec(X: Float[Array, "i j"], z: Float[Array, " j"]) -> Float[Array, " i"]:
    """X z, for use inside a loop."""
    return jnp.sum(X * z[None, :], axis=1) if X.size <= _LARGEST_SUMMED else matmul(X, z)


def product(A: Float[Array, "i j"], B: Float[Array, "j k"]) -> Float[Array, "i k"]:
    """A B, for use inside a loop."""
    if not 0 < A.shape[1] <= _LARGEST_UNROLLED:
        return matmul(A, B)
    return functools.reduce(operator.add, (outer(A[:, j], B[j]) for j in range(A.shape[1])))


def outer(
    a: Shaped[Array, "*batch i"], b: Shaped[Array, "*batch j"]
) -> Shaped[Array, "*batch i j"]:
    """a b' over the last axis."""
    return a[..., :, None] * b[..., None, :]


def gram(A: Float[Array, "*batch i j"]) -> Float[Array, "*batch i i"]:
    """A A' over the last two axes."""
    return einsum("...ik,...jk->...ij", A, A)


def sandwich(A: Float[Array, "... i j"], S: Float[Array, "... j j"]) -> Float[Array, "... i i"]:
    """A S A' over the last two axes."""
    return matmul(matmul(A, S), A.mT)


def symmetric(S: Float[Array, "*batch i i"]) -> Float[Array, "*batch i i"]:
    """The symmetric part of S."""
    return S if S.shape[-1] == 1 else (S + S.mT) / 2


def diagonal(S: Float[Array, "*batch i i"]) -> Float[Array, "*batch i"]:
    """The diagonal of S, as a strided slice: a kernel cannot hold a gather."""
    size = S.shape[-1]
    return lax.slice_in_dim(S.reshape(*S.shape[:-2], size * size), 0, None, size + 1, axis=-1)


def diagonal_matrix(v: Float[Array, "*batch i"]) -> Float[Array, "*batch i i"]:
    """The matrices with v on their diagonals."""
    size = v.shape[-1]
    on = np.eye(size, dtype=bool).reshape((1,) * (v.ndim - 1) + (size, size))
    return jnp.where(on, v[..., None], 0)


def safe_sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, taken as 0 with derivative 0 at and below 0. NaN stays NaN."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def safe_divide(a: ArrayLike, b: Array, otherwise: ArrayLike = 0) -> Array:
    """a / b where b is positive, and `otherwise`, with finite derivatives, elsewhere."""
    return jnp.where(b > 0, a / jnp.where(b > 0, b, 1), otherwise)


@jax.custom_jvp
def log_product(x: Float[Array, "*shape"]) -> Float[Array, ""]:
    """The sum of the logarithms of positive numbers, of which a long series takes only a few."""
    if x.size < _FEWEST_GROUPED:
        return jnp.sum(jnp.log(x))
    bits = jnp.finfo(x.dtype)
    flat = jnp.pad(x.reshape(-1), (0, -x.size % _GROUP), constant_values=1)
    whole = lax.bitcast_convert_type(flat, f"int{bits.bits}")
    powers = (whole >> bits.nmant) - (bits.maxexp - 1)
    fractions = lax.bitcast_convert_type(whole - (powers << bits.nmant), x.dtype)
    products = functools.reduce(operator.mul, fractions.reshape(_GROUP, -1))
    logs = jnp.log(products) + jnp.asarray(sum(powers.reshape(_GROUP, -1)), x.dtype) * math.log(2)
    return jnp.sum(logs + 0 * sum(flat.reshape(_GROUP, -1)))


log_product.defjvps(lambda tangent, _, x: jnp.sum(tangent / x))


class LDL(NamedTuple):
    """S = L diag(pivots) L', with L unit lower triangular."""

    L: Float[Array, "*batch i i"]
    inverse: Float[Array, "*batch i i"]
    pivots: Float[Array, "*batch i"]


def ldl(S: Float[Array, "*batch i i"]) -> LDL:
    """Factor positive semidefinite matrices. Pivots at rounding level become exactly 0."""
    size, batch = S.shape[-1], (1,) * (S.ndim - 2)
    identity = jnp.broadcast_to(jnp.eye(size, dtype=S.dtype).reshape(*batch, size, size), S.shape)
    if size <= 1:
        return LDL(identity, identity, diagonal(S))
    smallest = epsilon(S) ** 0.75 * diagonal(S)
    index = jnp.arange(size).reshape(*batch, size)

    def eliminate(
        carry: tuple[Array, Array], k: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        rest, inverse = carry
        row = rest[..., k, :]
        pivot = row[..., k]
        kept = pivot > smallest[..., k]
        below = (index > k) & kept[..., None]
        column = jnp.where(below, row / jnp.where(kept, pivot, 1)[..., None], 0)
        carry = rest - outer(column, row), inverse - outer(column, inverse[..., k, :])
        return carry, (column, jnp.where(kept, pivot, pivot - lax.stop_gradient(pivot)))

    (_, inverse), (columns, pivots) = scan(eliminate, (S, identity), jnp.arange(size))
    return LDL(identity + jnp.moveaxis(columns, 0, -1), inverse, jnp.moveaxis(pivots, 0, -1))


def regress(
    X: Float[Array, "*#batch k n"], y: Float[Array, "*#batch n"]
) -> Float[Array, "*#batch k"]:
    """Rough least squares of y on the rows of X. A row that depends on earlier ones gets 0."""
    _, inverse, pivots = ldl(gram(X))
    scaled = safe_divide(matmul(inverse, matmul(X, y[..., None])), pivots[..., None])
    return matmul(inverse.mT, scaled)[..., 0]


def square_root(S: Float[Array, "*batch i i"]) -> Float[Array, "*batch i i"]:
    """A factor C with C C' = S, differentiable wherever the rank of S does not change."""
    L, _, pivots = ldl(S)
    return L * safe_sqrt(pivots)[..., None, :]


def cholesky(S: Float[Array, "i i"]) -> tuple[Float[Array, "i i"], Float[Array, "i i"]]:
    """The lower triangular `square_root`, and its inverse on what has any variance."""
    L, inverse, pivots = ldl(S)
    root = safe_sqrt(pivots)
    return L * root[None], safe_divide(1, root)[:, None] * inverse


def is_covariance(S: Float[Array, "*batch i i"]) -> Bool[Array, ""]:
    """Whether every one of these symmetric matrices is positive semidefinite, up to rounding."""
    S = lax.stop_gradient(S)
    variances = diagonal(S)
    ok = jnp.all((variances >= 0) & (variances < jnp.inf))
    if S.shape[-1] <= 1:
        return ok
    slack = epsilon(S) ** 0.5
    bound = outer(safe_sqrt(variances), safe_sqrt(variances))
    ok &= jnp.all(jnp.abs(S) <= (1 + slack) * bound)
    if S.shape[-1] == 2:
        return ok
    padding = diagonal_matrix(jnp.where(variances > 0, slack, 1).astype(S.dtype))
    return ok & jnp.all(ldl(safe_divide(S, bound) + padding).pivots > 0)


def first_reach(Z: Tensor, T: Tensor) -> Tensor:
    """The size of each state's first effect on each series, however many steps that takes.

    Z and T have time axes, and the result is (p, m). NumPy in gives NumPy out.
    """
    xp = np if isinstance(Z, np.ndarray) and isinstance(T, np.ndarray) else jnp
    Z, T = (x if isinstance(x, np.ndarray) else lax.stop_gradient(x) for x in (Z, T))
    reach = xp.max(xp.where(xp.isfinite(Z), abs(Z), 0), axis=0)
    step = xp.max(xp.abs(T), axis=0)
    if len(step) == 1 or (
        isinstance(step, np.ndarray) and not (step - np.diag(np.diag(step))).any()
    ):
        return reach

    times = matmul if xp is jnp else np.matmul

    def spread_once(carry: PyTree) -> PyTree:
        further = xp.where(carry[0] > 0, carry[0], times(carry[0], step))
        return further, xp.any((further > 0) != (carry[0] > 0))

    if xp is jnp:
        return while_loop(lambda carry: carry[1], spread_once, (reach, True))[0]
    carry = reach, True
    while carry[1]:
        carry = spread_once(carry)
    return carry[0]
