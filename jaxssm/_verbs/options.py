"""Read the options that several verbs share."""

from typing import Literal, TypeAlias

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._base.labels import choose
from .._inference.evaluation import Method
from .._inputs.arrays import to_count
from .._jax.trees import Key
from .._model.forms import Form, is_gaussian, is_propagated

Covariances: TypeAlias = bool | Literal["marginal"]


def read_method(
    model: Form,
    draws: int,
    key: Key,
    antithetic: bool = True,
    information: str = "observed",
    marginal: bool | None = False,
) -> tuple[Method, Key]:
    """The method, and the key if it needs one. Gaussian models are exact without draws."""
    choose("information", information, ("observed", "expected"))
    draws, expected = to_count(draws, "draws"), information == "expected"
    marginal = None if marginal is None else bool(marginal)
    if is_gaussian(model):
        return Method(marginal=marginal), None
    if expected and is_propagated(model):
        raise ValueError(
            "information='expected' belongs to Laplace's method, and this model is approximated "
            "by expectation propagation. Drop it, or give the model approximation='laplace'."
        )
    method = Method(draws, bool(antithetic), expected, marginal)
    return method, read_key(key, f"draws={draws}") if draws else None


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
