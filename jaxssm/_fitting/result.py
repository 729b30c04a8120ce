"""The result of a fit."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.programs import one_off
from .._base.status import Status
from .._model.data import Data
from .._model.models import AnyModel
from .._model.part import brief
from .._model.values import is_traced
from .._verbs.results import Result
from .objective import Task
from .search import Optimum
from .uncertainty import Uncertainty, uncertainty


def criteria(optimum: Optimum) -> tuple[Array, Array]:
    """AIC and BIC, which count the diffuse states among the parameters (DK 7.4)."""
    count = (optimum.x.shape[-1] + optimum.diffuse).astype(optimum.loglik.dtype)
    size = jnp.log(jnp.maximum(optimum.observations, 1).astype(count.dtype))
    return 2 * (count - optimum.loglik), count * size - 2 * optimum.loglik


def named(names: tuple[str, ...] | None, values: Any) -> Any:
    """Values by name, or as they are if they are the argument of a `build` function."""
    return values if names is None else dict(zip(names, values, strict=True))


def flat_names(names: tuple[str, ...] | None, values: Any) -> list[tuple[str, Any]]:
    """Each array of parameters with a name, whichever way they are held."""
    if names is not None:
        return list(zip(names, values, strict=True))
    paths = jax.tree.flatten_with_path(values)[0]
    return [(jax.tree_util.keystr(p, simple=True, separator=".") or "params", x) for p, x in paths]


def flags_of(names: tuple[str, ...] | None, found: Uncertainty) -> dict[str, str]:
    """Why each parameter that lacks an ordinary standard error does so."""
    flags: dict[str, str] = {}
    for reason, masks in (("unidentified", found.unidentified), ("boundary", found.boundary)):
        flags |= {name: reason for name, mask in flat_names(names, masks) if np.any(mask)}
    return flags


class Fit(Result):
    """A fitted model.

    Attributes:
        model: The model with its estimates in place, ready for any verb.
        params: The estimates on their natural scale, by name. For a `build` function, its
            argument.
        loglik: The log-likelihood there, without any penalty.
        converged: Whether the search ended at an optimum.
        status: How it ended.
        aic: -2 loglik + 2 k. Here k counts the estimated numbers, and the diffuse states that
            the data determine. Compare only models with the same diffuse states.
        bic: -2 loglik + k log N, for N values of y that carry information.
        iterations: The number of steps, over all starts.
        ess: The effective sample size at the optimum, if draws were used.
    """

    model: AnyModel
    params: Any
    loglik: Array
    converged: Any
    status: Status | Array
    aic: Array
    bic: Array
    iterations: Array
    ess: Array | None
    _task: Task = eqx.field(repr=False)
    _optimum: Optimum = eqx.field(repr=False)
    _y: Array = eqx.field(repr=False)

    def _data(self) -> Data:
        return Data(self._y, self._labels)

    @property
    def _small(self) -> bool:
        """Whether compiling what is derived from this fit takes far longer than running it."""
        return self._y.size * self._optimum.x.size <= 2000 and not self._task.method.draws

    def _uncertainty(self) -> Uncertainty:
        with one_off(self._small):
            found = self.__dict__.get("_cache") or uncertainty(self._task, self._optimum.x)
        if not is_traced(found):
            object.__setattr__(self, "_cache", found)
        return found

    @property
    def std_errors(self) -> Any:
        """Standard errors like `params`, from the autodiff Hessian, computed on first use.

        An estimate that is held at a bound or not identified has an infinite one. The entries
        of a singular covariance matrix keep theirs, given its rank. Both show in `flags`.
        """
        return named(self._labels["parameters"], self._uncertainty().errors)

    @property
    def flags(self) -> dict[str, str]:
        """The parameters that are on a `"boundary"` or `"unidentified"`, wholly or in part."""
        return flags_of(self._labels["parameters"], self._uncertainty())

    def summary(self, *, diagnostics: bool | None = None) -> Any:
        """A table of the estimates and regression coefficients, for a terminal or a notebook.

        Args:
            diagnostics: Add the tests of `diagnose`. By default only for Gaussian models, since
                they cost O(n^2) for others.
        """
        from .._presentation.summary import summarize

        with one_off(self._small):
            return summarize(self, diagnostics)

    def plot(self, *, level: float = 0.95, forecast: Any = None) -> Any:
        """The data with the smoothed mean and its band, and a `forecast` result if given."""
        from .._presentation.plots import plot_fit

        return plot_fit(self, level, forecast)

    def __repr__(self) -> str:
        if is_traced(self) or self.loglik.ndim:
            return f"Fit(loglik={self.loglik})"
        pairs = flat_names(self._labels["parameters"], self._optimum.values)
        shown = (f"{name}={brief(x)}" for name, x in pairs)
        head = f"status={self.status}, loglik={float(self.loglik):.6f}"
        return f"Fit({', '.join([head, *shown])})"
