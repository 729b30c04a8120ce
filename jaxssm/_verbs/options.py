"""Read the options that several verbs share."""

from typing import Literal, TypeAlias

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._base.labels import choose
from .._inference.approximations import Exact, Method, approximation_for
from .._inputs.arrays import to_count
from .._jax.trees import Key
from .._model.forms import Form

Covariances: TypeAlias = bool | Literal["marginal"]


def read_method(
    model: Form,
    *,
    draws: int = 0,
    key: Key = None,
    antithetic: bool = True,
    information: str = "observed",
    marginal: bool | None = False,
) -> tuple[Method, Key]:
    """Return the method, and the key if it needs one. Gaussian models are exact without draws."""
    choose("information", information, ("observed", "expected"))
    draws = to_count(draws, "draws")
    marginal = None if marginal is None else bool(marginal)
    approximation = approximation_for(model, expected=information == "expected")
    if not draws or isinstance(approximation, Exact):
        return Method(approximation, marginal=marginal), None
    method = Method(approximation, draws, bool(antithetic), marginal)
    return method, read_key(key, f"draws={draws}")


def read_key(key: Key, purpose: str) -> PRNGKeyArray:
    """A checked random key."""
    dtype = getattr(key, "dtype", float)
    if key is None or not (jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) or dtype == np.uint32):
        raise ValueError(f"{purpose} needs a random key. Pass key=jax.random.key(0).")
    return key


def read_covariances(covariances: Covariances) -> Covariances:
    """A checked `covariances`."""
    if isinstance(covariances, str) and covariances != "marginal":
        raise ValueError(f"covariances must be True, False or 'marginal', but is {covariances!r}.")
    return "marginal" if isinstance(covariances, str) else bool(covariances)
