"""`impulse_responses` and `variance_decomposition`."""

import operator

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.control import scan
from .._base.linalg import diagonal, matmul, safe_divide, square_root
from .._base.loops import at_time
from .._binding.binding import bind
from .._inputs.arrays import to_count
from .._inputs.kinds import Series
from .._model.models import AnyModel
from .._resolution.naming import labels_of
from .._resolution.resolution import Resolved
from .._resolution.specialising import specialised
from .._results.impulses import ImpulseResponses, VarianceDecomposition
from .._results.result import finish, void_if_failed


def impulse_responses(
    model: AnyModel,
    y: Series,
    steps: int,
    *,
    orthogonal: bool = True,
    cumulative: bool = False,
    at: int = -1,
    throw: bool = True,
) -> ImpulseResponses:
    """The response of each signal and state to a shock in each disturbance.

    Args:
        model: A model without unknowns.
        y: The data. They give the series and their names.
        steps: How many time points to follow a shock for, after the one at which it arrives.
        orthogonal: Give uncorrelated shocks of one standard deviation, by the Cholesky factor of
            Q: each moves its own disturbance and the later ones. If false, a shock is one unit of
            its own disturbance.
        cumulative: Add up the responses over the steps, as for a series that was differenced.
        at: The row of y whose matrices hold at all steps, if they vary in time.
        throw: When called eagerly, raise on a bad status instead of returning it.
    """
    bound = bind(model, y)
    options = to_count(steps, "steps"), _row(at, len(bound.y)), bool(orthogonal), bool(cumulative)
    result, layout = specialised(_responses, bound, *options)
    return finish(result, labels_of(bound, layout), throw)


def variance_decomposition(
    model: AnyModel, y: Series, steps: int, *, at: int = -1, throw: bool = True
) -> VarianceDecomposition:
    """The share of each orthogonal shock, and of the noise, in the variance of forecast errors.

    A series that is not Gaussian has the variance of its signal divided, and no share of noise.

    Args:
        model: A model without unknowns.
        y: The data. They give the series and their names.
        steps: The longest horizon.
        at: As in `impulse_responses`, like `throw`.
    """
    bound = bind(model, y)
    result, layout = specialised(
        _decomposition, bound, to_count(steps, "steps", 1), _row(at, len(bound.y))
    )
    return finish(result, labels_of(bound, layout), throw)


def _row(at: int, n: int) -> int:
    if not hasattr(at, "__index__") or not -n <= operator.index(at) < n:
        raise ValueError(f"at must be the position of one of the {n} rows of y, but is {at!r}.")
    return operator.index(at) % n


def _paths(
    resolved: Resolved, steps: int, at: int, orthogonal: bool
) -> tuple[Float[Array, "steps p k"], Float[Array, "steps m k"]]:
    system = resolved.system
    Z, T, R, Q, absent = at_time((*system[:4], resolved.absent), jnp.int32(at))
    first = matmul(R, square_root(Q)) if orthogonal else R
    states = scan(lambda x, _: (matmul(T, x), x), first, None, steps)[1]
    lost = jnp.any(absent[None, :, :, None] & (states != 0)[:, None], axis=2)
    return jnp.where(lost, jnp.nan, matmul(Z[None], states)), states


def _responses(
    resolved: Resolved, steps: int, at: int, orthogonal: bool, cumulative: bool
) -> ImpulseResponses:
    signal, state = (
        jnp.cumsum(x, axis=0) if cumulative else x
        for x in _paths(resolved, steps + 1, at, orthogonal)
    )
    result = ImpulseResponses(signal[:, 0] if resolved.single else signal, state, resolved.status)
    return void_if_failed(result, resolved.status)


def _decomposition(resolved: Resolved, steps: int, at: int) -> VarianceDecomposition:
    system, signal = resolved.system, _paths(resolved, steps, at, True)[0]
    H = at_time(diagonal(system.H) if system.correlated else system.H, jnp.int32(at))
    noise = jnp.broadcast_to(
        jnp.where(resolved.observations.gaussian, H[None], 0), signal.shape[:2]
    )
    parts = jnp.concatenate([jnp.cumsum(signal**2, axis=0), noise[..., None]], axis=2)
    parts = parts[:, 0] if resolved.single else parts
    variance = jnp.sum(parts, axis=-1)
    result = VarianceDecomposition(
        safe_divide(parts, variance[..., None], jnp.nan), variance, resolved.status
    )
    return void_if_failed(result, resolved.status)
