"""What the verbs share: reading their options, and finishing their results."""

import warnings
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.labels import Labels, choose
from .._base.memory import reserve
from .._base.status import settle
from .._model.binding import Bound
from .._model.families import Gaussian
from .._model.models import AnyModel
from .._model.naming import describe
from .._model.part import replace
from .._model.resolution import Layout, Resolved
from .._model.values import check, concrete, to_count
from .._nongaussian.laplace import Method

Result = TypeVar("Result")

_LOW_SHARE_OF_DRAWS = 0.1


def is_gaussian(model: AnyModel) -> bool:
    """Whether every series of a model is Gaussian."""
    families = model.family if isinstance(model.family, tuple) else (model.family,)
    return all(family is None or isinstance(family, Gaussian) for family in families)


def read_method(
    model: AnyModel,
    draws: Any,
    key: Any,
    antithetic: bool = True,
    information: str = "observed",
    marginal: bool = False,
) -> tuple[Method, Any]:
    """The method, and the key if it needs one. Gaussian models are exact without draws."""
    choose("information", information, ("observed", "expected"))
    draws = to_count(draws, "draws")
    if is_gaussian(model):
        return Method(marginal=bool(marginal)), None
    method = Method(draws, bool(antithetic), information == "expected", bool(marginal))
    return method, read_key(key, f"draws={draws}") if draws else None


def read_key(key: Any, purpose: str) -> Any:
    """A checked random key."""
    typed = hasattr(key, "dtype") and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not (typed or getattr(key, "dtype", None) == np.uint32):
        raise ValueError(f"{purpose} needs a random key. Pass key=jax.random.key(0).")
    return key


def read_level(level: Any) -> Any:
    """A checked coverage, as an array so that changing it compiles nothing."""
    level = level if isinstance(level, jax.Array) else np.asarray(level, float)
    check(level, "level", lambda x: (x > 0) & (x < 1), "between 0 and 1, such as 0.95")
    return level


def reserve_covariances(resolved: Resolved, what: str, remedy: str) -> None:
    """Refuse to store a covariance for every time point if they cannot fit."""
    (n, p), m = resolved.y.shape, len(resolved.system.a1)
    q = sum(resolved.system.structure.diffuse)
    reserve(n * (4 * m * (m + q) + 3 * p * p), resolved.y.dtype, what, remedy)


def reserve_gains(resolved: Resolved) -> None:
    """Refuse a series too long for even the likelihood."""
    (n, p), m = resolved.y.shape, len(resolved.system.a1)
    columns = sum(resolved.system.structure.diffuse) + 1
    remedy = "Use fewer states, or filter the series in pieces with filter(..., start=)."
    reserve(n * p * (m + 3 * columns), resolved.y.dtype, "This model and series", remedy)


def void_if_failed(tree: Result, status: Array) -> Result:
    """NaN in every floating-point array, unless the status is OK."""

    def void(x: Any) -> Any:
        floating = isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jnp.floating)
        return jnp.where(status == 0, x, jnp.nan) if floating else x

    return jax.tree.map(void, tree)


def warn_of_weights(ess: Any, draws: int) -> None:
    """Warn if known importance weights have collapsed."""
    known = concrete(ess)
    if known is not None and draws and np.any(known < _LOW_SHARE_OF_DRAWS * draws):
        warnings.warn(
            f"The effective sample size is only {np.nanmin(known):.1f} of {draws} draws, so a few "
            "importance weights dominate and the result is unreliable. Use many more draws, a "
            "shorter series, or the Laplace approximation (draws=0).",
            RuntimeWarning,
            stacklevel=4,
        )


def labels_of(bound: Bound, layout: Layout) -> Labels:
    """All the names that a result can show."""
    return describe(bound.source, layout, bound.labels, bound.p)


def finish(result: Any, labels: Labels, throw: bool, draws: int = 0) -> Any:
    """Give a result its labels and a readable status, raising a bad one if asked to."""
    status = settle(result.status, throw)
    warn_of_weights(getattr(result, "ess", None), draws)
    return replace(result, status=status)._labelled(labels)
