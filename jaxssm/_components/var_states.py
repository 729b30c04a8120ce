"""What `VAR` and `Factors` share: states that follow a vector autoregression."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.linalg import gram, matmul, regress
from .._inputs.checks import check_finite
from .._jax.trees import Tensor, concrete, namespace, stack
from .._unknowns.free import Free, PartlyFree, StoredValue, Value, to_parameter
from .._unknowns.partials import companion, is_stable
from .._unknowns.roles import given_shape


def read_coefficients(
    given: Value, order: int, size: int | None, title: str, stationary: bool
) -> StoredValue:
    """Checked coefficients, for so many variables if that is known."""
    name = f"{title}'s coefficients"
    value = Free() if given is None else to_parameter(given, name)
    shape = given_shape(value)
    if not isinstance(value, Free | PartlyFree) and not hasattr(value, "dtype"):
        raise ValueError(f"{name} must be numbers or Free(), but are {value!r}.")
    k = size or variables(value) or 1
    allowed = [
        (order, k, k),
        *[(k, k)] * (order == 1),
        *[(order,), ()][: 1 + (order == 1)] * (k == 1),
    ]
    if shape not in allowed and (shape or not isinstance(value, Free)):
        wanted = f"({order}, {size or 'p'}, {size or 'p'})"
        raise ValueError(f"{name} have shape {shape}, but need {wanted}: one matrix for each lag.")
    check_finite(value, name)
    if (
        stationary
        and (known := concrete(value)) is not None
        and not is_stable(known.reshape(order, k, k))
    ):
        raise ValueError(f"{name} are not stationary. Difference the series, or pass diffuse=True.")
    return value


def variables(coefficients: StoredValue) -> int | None:
    """How many variables the coefficients are for, if they show it."""
    shape = given_shape(coefficients)
    return shape[-1] if len(shape) > 1 else None if isinstance(coefficients, Free) else 1


def transition(coefficients: Array, order: int, k: int) -> tuple[Tensor, np.ndarray]:
    """T, whose states are the variables and then their lags, and its pattern."""
    xp, shape = namespace(coefficients), (order, k, k)
    whole = xp.reshape(coefficients, shape) if coefficients.ndim else xp.full(shape, coefficients)
    return companion(whole), np.asarray(companion(np.full(shape, np.nan)))


def lag_names(names: Sequence[str], order: int) -> list[str]:
    """The names of those states, from those of the variables."""
    return [f".lag{lag}" * (lag > 0) + name for lag in range(order) for name in names]


def yule_walker(
    x: Float[Array, "n k"], order: int
) -> tuple[Float[Array, "order k k"], Float[Array, "k k"]]:
    """Coefficients that are always stationary, and the sums of products of their errors."""
    n, k = x.shape
    now, *past = (jnp.pad(x, ((lag, order - lag), (0, 0))).T for lag in range(order + 1))
    X = stack(past).reshape(order * k, n + order)
    slopes = regress(X[None], now)
    return slopes.reshape(k, order, k).swapaxes(0, 1), gram(now - matmul(slopes, X))
