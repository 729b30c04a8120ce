"""States that follow a vector autoregression, as in both `VAR` and `Factors`.

The states are k variables, followed by their first lags, then their second lags, and so on.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.limits import MOST_ORDER, check_limit
from .._base.linalg import gram, matmul, regress
from .._inputs.checks import check_finite
from .._jax.trees import Tensor, concrete, numpy_unless_traced, stack
from .._unknowns.free import Free, PartlyFree, StoredValue, Value, known_entries, to_parameter
from .._unknowns.partials import companion, is_stable
from .._unknowns.roles import given_shape
from .component import Component, Stationary


def starts_stationary(component: Component) -> bool:
    """Return whether `diffuse` and `P1` leave the states to their stationary distribution."""
    has_other_prior = component.P1 is not None and not isinstance(component.P1, Stationary)
    return component.diffuse is not True and not has_other_prior


def read_coefficients(
    value: Value, *, order: int, size: int | None, title: str, stationary: bool
) -> StoredValue:
    """Convert and check the coefficients of a vector autoregression.

    Args:
        value: The argument as it was passed. None becomes `Free()`.
        order: The number of lags.
        size: The number of variables, or None if the coefficients may decide it.
        title: The component's class name, for messages.
        stationary: Whether to refuse known coefficients that are not stationary.
    """
    name = f"{title}'s coefficients"
    coefficients = Free() if value is None else to_parameter(value, name)
    if not isinstance(coefficients, Free | PartlyFree) and not hasattr(coefficients, "dtype"):
        raise ValueError(f"{name} must be numbers or Free(), but are {coefficients!r}.")
    if isinstance(coefficients, Free):
        check_limit(order, MOST_ORDER, f"{title}'s order", "Estimate fewer lags.")
    k = size or variable_count(coefficients) or 1
    shape = given_shape(coefficients)
    takes_any_shape = isinstance(coefficients, Free) and not shape
    if not takes_any_shape and shape not in _allowed_shapes(order, k):
        wanted = f"({order}, {size or 'p'}, {size or 'p'})"
        raise ValueError(f"{name} have shape {shape}, but need {wanted}: one matrix for each lag.")
    check_finite(known_entries(coefficients), name)
    known = concrete(coefficients)
    if stationary and known is not None and not is_stable(known.reshape(order, k, k)):
        raise ValueError(f"{name} are not stationary. Difference the series, or pass diffuse=True.")
    return coefficients


def _allowed_shapes(order: int, k: int) -> list[tuple[int, ...]]:
    """Return (order, k, k), and its short forms for one lag or one variable."""
    shapes: list[tuple[int, ...]] = [(order, k, k)]
    if order == 1:
        shapes.append((k, k))
    if k == 1:
        shapes.append((order,))
    if order == 1 and k == 1:
        shapes.append(())
    return shapes


def variable_count(coefficients: StoredValue) -> int | None:
    """Return the number of variables that the coefficients imply, or None if they leave it open."""
    shape = given_shape(coefficients)
    if len(shape) > 1:
        return shape[-1]
    return None if isinstance(coefficients, Free) else 1


def transition(coefficients: Array, order: int, k: int) -> tuple[Tensor, np.ndarray]:
    """Return the transition matrix T, and its pattern, which is NaN at the coefficients."""
    xp = numpy_unless_traced(coefficients)
    shape = (order, k, k)
    if coefficients.ndim == 0:
        matrices = xp.full(shape, coefficients)
    else:
        matrices = xp.reshape(coefficients, shape)
    pattern = np.asarray(companion(np.full(shape, np.nan)))
    return companion(matrices), pattern


def lag_names(names: Sequence[str], order: int) -> list[str]:
    """Return the names of all the states, given those of the variables."""
    lagged = [f".lag{lag}{name}" for lag in range(1, order) for name in names]
    return [*names, *lagged]


class YuleWalker(NamedTuple):
    """Estimates of a vector autoregression.

    Attributes:
        coefficients: A matrix for each lag, with a row for each equation.
        residual_products: The sums of squares and cross products of the residuals.
    """

    coefficients: Float[Array, "order k k"]
    residual_products: Float[Array, "k k"]


def yule_walker(x: Float[Array, "n k"], order: int) -> YuleWalker:
    """Return the Yule-Walker estimates, which are always stationary.

    They are the least squares estimates for x padded with zeros at both ends.
    """
    n, k = x.shape
    current, *past = (jnp.pad(x, ((lag, order - lag), (0, 0))).T for lag in range(order + 1))
    X = stack(past).reshape(order * k, n + order)
    slopes = regress(X[None], current)
    return YuleWalker(
        coefficients=slopes.reshape(k, order, k).swapaxes(0, 1),
        residual_products=gram(current - matmul(slopes, X)),
    )
