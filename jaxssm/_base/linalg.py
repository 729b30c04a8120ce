"""Linear algebra for small matrices, with finite values and derivatives at singular ones."""

import functools
import math
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Shaped

from .._jax.control import scan, while_loop
from .._jax.trees import Tensor, array_module

# Accelerators multiply float32 matrices at reduced precision unless told otherwise.
einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)
matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)

# In a loop body, elementwise arithmetic beats a call to a library up to these sizes: the inner
# dimension of a product of matrices, and the entries of a matrix that multiplies a vector.
_LARGEST_UNROLLED = 24
_LARGEST_SUMMED = 1024
# From this many numbers on, `log_product` takes one logarithm for each group of them.
_FEWEST_GROUPED = 2048
_GROUP = 8


def epsilon(x: Tensor) -> float:
    """Return the rounding error of x's dtype, of which every tolerance is a power."""
    return float(jnp.finfo(x.dtype).eps)


def dot(z: Float[Array, " i"], X: Float[Array, "i j"]) -> Float[Array, " j"]:
    """Return z' X, in the form that is fastest inside a loop."""
    return jnp.sum(z[:, None] * X, axis=0) if X.size <= _LARGEST_SUMMED else matmul(z, X)


def matvec(X: Float[Array, "i j"], z: Float[Array, " j"]) -> Float[Array, " i"]:
    """Return X z, in the form that is fastest inside a loop."""
    return jnp.sum(X * z[None, :], axis=1) if X.size <= _LARGEST_SUMMED else matmul(X, z)


def product(A: Float[Array, "i j"], B: Float[Array, "j k"]) -> Float[Array, "i k"]:
    """Return A B, in the form that is fastest inside a loop."""
    if not 0 < A.shape[1] <= _LARGEST_UNROLLED:
        return matmul(A, B)
    return functools.reduce(operator.add, (outer(A[:, j], B[j]) for j in range(A.shape[1])))


def outer(
    a: Shaped[Array, "*batch i"], b: Shaped[Array, "*batch j"]
) -> Shaped[Array, "*batch i j"]:
    """Return a b' over the last axis."""
    return a[..., :, None] * b[..., None, :]


def gram(A: Float[Array, "*batch i j"]) -> Float[Array, "*batch i i"]:
    """Return A A' over the last two axes."""
    return einsum("...ik,...jk->...ij", A, A)


def sandwich(A: Float[Array, "... i j"], S: Float[Array, "... j j"]) -> Float[Array, "... i i"]:
    """Return A S A' over the last two axes."""
    return matmul(matmul(A, S), A.mT)


def symmetric(S: Float[Array, "*batch i i"]) -> Float[Array, "*batch i i"]:
    """Return the symmetric part of S."""
    return S if S.shape[-1] == 1 else (S + S.mT) / 2


def diagonal(S: Float[Array, "*batch i i"]) -> Float[Array, "*batch i"]:
    """Return the diagonal of S by a strided slice, since a fused kernel cannot hold a gather."""
    size = S.shape[-1]
    flat = S.reshape(*S.shape[:-2], size * size)
    if isinstance(flat, np.ndarray):
        return flat[..., :: size + 1]
    return lax.slice_in_dim(flat, 0, None, stride=size + 1, axis=-1)


def diagonal_matrix(v: Float[Array, "*batch i"]) -> Float[Array, "*batch i i"]:
    """Return the matrices with v on their diagonals."""
    size = v.shape[-1]
    on_diagonal = np.eye(size, dtype=bool).reshape((1,) * (v.ndim - 1) + (size, size))
    return array_module(v).where(on_diagonal, v[..., None], 0)


def safe_sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return the square root, or 0 with derivative 0 where x <= 0. NaN stays NaN."""
    xp = array_module(x)
    return xp.where(x <= 0, 0, xp.sqrt(xp.where(x <= 0, 1, x)))


def safe_divide(a: ArrayLike, b: Array, otherwise: ArrayLike = 0) -> Array:
    """Return a / b where b is positive and `otherwise` elsewhere, with finite derivatives."""
    return jnp.where(b > 0, a / jnp.where(b > 0, b, 1), otherwise)


@jax.custom_jvp
def log_product(x: Float[Array, "*shape"]) -> Float[Array, ""]:
    """Return the sum of the logarithms of positive numbers.

    In a long series of a small model, the logarithms would take much of the filter's time. So
    each number is split into a power of 2 and a fraction in [1, 2). The fractions of a group can
    be multiplied without overflow, and need only one logarithm.
    """
    if x.size < _FEWEST_GROUPED:
        return jnp.sum(jnp.log(x))
    info = jnp.finfo(x.dtype)
    flat = jnp.pad(x.reshape(-1), (0, -x.size % _GROUP), constant_values=1)
    bits = lax.bitcast_convert_type(flat, f"int{info.bits}")
    exponents = (bits >> info.nmant) - (info.maxexp - 1)
    fractions = lax.bitcast_convert_type(bits - (exponents << info.nmant), x.dtype)
    log_fractions = jnp.log(functools.reduce(operator.mul, fractions.reshape(_GROUP, -1)))
    log_powers = jnp.asarray(sum(exponents.reshape(_GROUP, -1)), x.dtype) * math.log(2)
    # The split makes NaN and infinity finite. This term is NaN for them, and 0 otherwise.
    nan_unless_finite = 0 * sum(flat.reshape(_GROUP, -1))
    return jnp.sum(log_fractions + log_powers + nan_unless_finite)


log_product.defjvps(lambda tangent, _, x: jnp.sum(tangent / x))


class LDL(NamedTuple):
    """The factors of S = L diag(pivots) L', with L unit lower triangular, and L's inverse."""

    L: Float[Array, "*batch i i"]
    inverse: Float[Array, "*batch i i"]
    pivots: Float[Array, "*batch i"]


def ldl(S: Float[Array, "*batch i i"]) -> LDL:
    """Factor positive semidefinite matrices. Pivots at rounding level become exactly 0."""
    size = S.shape[-1]
    batch = (1,) * (S.ndim - 2)
    identity = jnp.broadcast_to(jnp.eye(size, dtype=S.dtype).reshape(*batch, size, size), S.shape)
    if size <= 1:
        return LDL(L=identity, inverse=identity, pivots=diagonal(S))
    smallest = epsilon(S) ** 0.75 * diagonal(S)
    index = jnp.arange(size).reshape(*batch, size)

    def eliminate(
        carry: tuple[Array, Array], k: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        rest, inverse = carry
        row = rest[..., k, :]
        pivot = row[..., k]
        positive = pivot > smallest[..., k]
        below = (index > k) & positive[..., None]
        column = jnp.where(below, row / jnp.where(positive, pivot, 1)[..., None], 0)
        rest = rest - outer(column, row)
        inverse = inverse - outer(column, inverse[..., k, :])
        # A pivot that is set to 0 keeps its derivative.
        pivot = jnp.where(positive, pivot, pivot - lax.stop_gradient(pivot))
        return (rest, inverse), (column, pivot)

    (_, inverse), (columns, pivots) = scan(eliminate, (S, identity), jnp.arange(size))
    L = identity + jnp.moveaxis(columns, 0, -1)
    return LDL(L=L, inverse=inverse, pivots=jnp.moveaxis(pivots, 0, -1))


def regress(
    X: Float[Array, "*#batch k n"], y: Float[Array, "*#batch n"]
) -> Float[Array, "*#batch k"]:
    """Return the least-squares coefficients of y on the rows of X.

    A row that depends on earlier ones gets 0. This solves the normal equations, so it is accurate
    enough for starting values only.
    """
    _, inverse, pivots = ldl(gram(X))
    scaled = safe_divide(matmul(inverse, matmul(X, y[..., None])), pivots[..., None])
    return matmul(inverse.mT, scaled)[..., 0]


def square_root(S: Float[Array, "*batch i i"]) -> Float[Array, "*batch i i"]:
    """Return a lower triangular C with C C' = S, differentiable where S keeps its rank."""
    L, _, pivots = ldl(S)
    return L * safe_sqrt(pivots)[..., None, :]


def cholesky(S: Float[Array, "i i"]) -> tuple[Float[Array, "i i"], Float[Array, "i i"]]:
    """Return the `square_root` of S and its inverse, which has a zero row for each zero pivot."""
    L, inverse, pivots = ldl(S)
    root = safe_sqrt(pivots)
    return L * root[None], safe_divide(1, root)[:, None] * inverse


def is_covariance(S: Float[Array, "*batch i i"]) -> Bool[Array, ""]:
    """Return whether all these symmetric matrices are positive semidefinite, up to rounding."""
    S = lax.stop_gradient(S)
    variances = diagonal(S)
    ok = jnp.all((variances >= 0) & (variances < jnp.inf))
    if S.shape[-1] <= 1:
        return ok
    # No correlation may exceed 1, which settles the matter for a 2 x 2 matrix.
    slack = epsilon(S) ** 0.5
    bound = outer(safe_sqrt(variances), safe_sqrt(variances))
    ok &= jnp.all(jnp.abs(S) <= (1 + slack) * bound)
    if S.shape[-1] == 2:
        return ok
    # With the slack on its diagonal, a semidefinite correlation matrix is definite.
    ridge = diagonal_matrix(jnp.where(variances > 0, slack, 1).astype(S.dtype))
    return ok & jnp.all(ldl(safe_divide(S, bound) + ridge).pivots > 0)


class _Reach(NamedTuple):
    """The effects that have been traced so far, and whether the last step reached a new state."""

    sizes: Tensor
    grew: ArrayLike


def first_reach(Z: Tensor, T: Tensor) -> Tensor:
    """Return the size of each state's first effect on each series, however many steps it takes.

    Z and T have time axes, and the result has shape (p, m). It is a NumPy array if both are.
    """
    xp = np if isinstance(Z, np.ndarray) and isinstance(T, np.ndarray) else jnp
    Z, T = (x if isinstance(x, np.ndarray) else lax.stop_gradient(x) for x in (Z, T))
    direct = xp.max(xp.where(xp.isfinite(Z), abs(Z), 0), axis=0)
    links = xp.max(xp.abs(T), axis=0)
    if len(links) == 1 or _is_known_diagonal(links):
        return direct

    multiply = matmul if xp is jnp else np.matmul

    def follow_links(reach: _Reach) -> _Reach:
        sizes = xp.where(reach.sizes > 0, reach.sizes, multiply(reach.sizes, links))
        return _Reach(sizes=sizes, grew=xp.any((sizes > 0) != (reach.sizes > 0)))

    reach = _Reach(sizes=direct, grew=True)
    if xp is jnp:
        return while_loop(lambda reach: reach.grew, follow_links, reach).sizes
    while reach.grew:
        reach = follow_links(reach)
    return reach.sizes


def _is_known_diagonal(matrix: Tensor) -> bool:
    """Return whether a matrix is a NumPy array that is 0 off its diagonal."""
    return isinstance(matrix, np.ndarray) and not (matrix - np.diag(np.diag(matrix))).any()
