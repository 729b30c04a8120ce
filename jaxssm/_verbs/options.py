"""Read the options that several verbs share."""

from typing import Literal, TypeAlias

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._base.labels import choose
from .._base.limits import MOST_DRAWS, MOST_STEPS, MOST_TIME_POINTS, check_limit
from .._inference.approximations import Exact, Method, approximation_for
from .._inputs.arrays import default_float, to_count
from .._jax.memory import reserve
from .._jax.trees import Key
from .._model.forms import Form

Covariances: TypeAlias = bool | Literal["marginal"]

# For each time point and series, a forecast or a simulation returns at least so many numbers.
_NUMBERS_PER_CELL = 5


def read_method(
    model: Form,
    *,
    draws: int = 0,
    key: Key = None,
    antithetic: bool = True,
    information: str = "observed",
    marginal: bool | None = False,
) -> tuple[Method, Key]:
    """Return how to compute a posterior or a likelihood, and the key if that takes draws.

    A Gaussian model is exact, so its method has no draws whatever `draws` is.
    """
    choose("information", information, ("observed", "expected"))
    draws = to_count(draws, "draws")
    marginal = None if marginal is None else bool(marginal)
    approximation = approximation_for(model, expected=information == "expected")
    if not draws or isinstance(approximation, Exact):
        return Method(approximation, marginal=marginal), None
    method = Method(
        approximation, read_draws(draws), antithetic=bool(antithetic), marginal=marginal
    )
    return method, read_key(key, f"draws={draws}")


def read_draws(draws: int) -> int:
    """Check a number of draws that will be made, and return it as a Python integer."""
    count = to_count(draws, "draws", 1)
    check_limit(count, MOST_DRAWS, "draws", "Take fewer draws.")
    return count


def read_steps(steps: int, forecasts: int = 0, *, least: int = 1) -> int:
    """Check a horizon, and that the results of so many forecasts of one series fit in memory.

    This comes before `choose_execution`, because the data are lengthened by the horizon first.
    """
    count = to_count(steps, "steps", least)
    remedy = "Use fewer steps."
    check_limit(count, MOST_STEPS, "steps", remedy)
    reserve(_NUMBERS_PER_CELL * count * forecasts, default_float(), f"steps={count}", remedy)
    return count


def read_length(n: int, series: int) -> int:
    """Check the length of so many simulated series, before the blank data for them are made."""
    count = to_count(n, "n", 1)
    check_limit(count, MOST_TIME_POINTS, "n", "Simulate fewer time points.")
    call = f"Simulating n={count} time points of {series} series"
    reserve(_NUMBERS_PER_CELL * count * series, default_float(), call, "Lower n or series.")
    return count


def read_key(key: Key, purpose: str) -> PRNGKeyArray:
    """Return `key` if it is a typed or a raw JAX key. If not, say that `purpose` needs one."""
    dtype = getattr(key, "dtype", float)
    has_key_dtype = jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) or dtype == np.uint32
    if key is None or not has_key_dtype:
        raise ValueError(f"{purpose} needs a random key. Pass key=jax.random.key(0).")
    return key


def read_covariances(covariances: Covariances) -> Covariances:
    """Convert the option `covariances` to a Python bool, unless it is "marginal"."""
    if not isinstance(covariances, str):
        return bool(covariances)
    if covariances != "marginal":
        raise ValueError(f"covariances must be True, False or 'marginal', but is {covariances!r}.")
    return "marginal"
