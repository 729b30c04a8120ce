"""The base of all observation families."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._inputs.arrays import index_of
from .._inputs.checks import check
from .._inputs.tables import indexed
from .._jax.trees import Tensor, replace
from .._unknowns.free import Free, PartlyFree, StoredValue, Unknown, is_unknown, to_parameter
from .._unknowns.part import Part
from .._unknowns.roles import DataScale, Role
from .quadrature import Cells, Grid, Site, Tilted, averaged, tilted

# The nodes for the mean of a function, and for a density of which nothing is known.
_FOR_MEANS, _FOR_ANY = 32, Grid(0.09, 20, 20)

# Masks of the observations outside a support, each with its reason.
Faults: TypeAlias = list[tuple[Tensor, str]]


class Family(Part):
    """The distribution of an observation given its signal.

    To add one, subclass this with your parameters as fields and implement `log_density`.
    Drawing or forecasting observations needs `sample`, and results for the mean need `mean`. All
    methods work cell by cell on arrays of shape (n, p), against which array fields are broadcast.
    A field can be `Free`, with bounds for its constraint.

    Attributes:
        log_concave: Whether `log_density` is concave in the signal. If not, models default to
            expectation propagation. Unless the class sets it, it is judged from a few points.
    """

    log_concave: ClassVar[bool | None] = None
    _grid: ClassVar[Grid] = Grid(0.26)

    def __post_init__(self) -> None:
        for field in self._inputs():
            value = getattr(self, field)
            if isinstance(value, float | list) or hasattr(value, "shape"):
                self._read(field)

    @abc.abstractmethod
    def log_density(self, y: Cells, signal: Cells) -> Cells:
        """log p(y | signal), with all its constants."""

    def mean(self, signal: Cells) -> Cells:
        """E[y | signal]. Without it, results that need it are NaN."""
        return jnp.full_like(signal, jnp.nan)

    def sample(self, key: PRNGKeyArray, signal: Cells) -> Cells:
        """One draw of y for each signal."""
        raise self._not_implemented("sample(key, signal)", "drawing observations")

    def rate(self, signal: Cells) -> Cells:
        """The inverse link, without exposure or trials. By default, the mean."""
        return self.mean(signal)

    def conditional_variance(self, signal: Cells) -> Cells:
        """Var[y | signal], for residuals. Without it, results that need it are NaN."""
        return jnp.full_like(signal, jnp.nan)

    def cdf(self, y: Cells, signal: Cells) -> tuple[Cells, Cells]:
        """P(Y < y) and P(Y <= y) given the signal, for quantile residuals."""
        raise self._not_implemented("cdf(y, signal)", "quantile residuals")

    def expected_information(self, signal: Cells) -> Cells:
        """The Fisher information on the signal."""
        raise self._not_implemented("expected_information(signal)", "information='expected'")

    def initial_signal(self, y: Cells) -> Cells:
        """A rough signal for each observation, from which searches start. By default, 0."""
        return jnp.zeros_like(y)

    def _not_implemented(self, method: str, purpose: str) -> NotImplementedError:
        return NotImplementedError(f"{type(self).__name__} must define {method} for {purpose}.")

    def _unnormalised_log_density(self, y: Cells, signal: Cells) -> Cells:
        """The terms of this class's log-density that depend on the signal."""
        return self.log_density(y, signal)

    def _defined_with_density(self, method: str) -> bool:
        """Whether a private method is for this density, and not for one that a subclass changed."""
        author = next(each for each in type(self).__mro__ if "log_density" in vars(each))
        return method in vars(author)

    def _signal_terms(self, y: Cells, signal: Cells) -> Cells:
        """The kernel, unless a subclass has changed the density that it belongs to."""
        return (
            self._unnormalised_log_density
            if self._defined_with_density("_unnormalised_log_density")
            else self.log_density
        )(y, signal)

    def _log_density_change(self, y: Cells, signal: Cells, step: Cells) -> Cells:
        """What the log-density gains by a step. Only smooth, log-concave ones have their own."""
        return self._signal_terms(y, signal + step) - self._signal_terms(y, signal)

    def _custom_tilted(self, y: Cells, site: Site) -> Tilted:
        """`_tilted`, for a density that has a better way than quadrature in the signal."""
        raise NotImplementedError

    def _tilted(self, y: Cells, *cells: Cells) -> Tilted:
        """The true density in place of the factor of a `Site`, which is given by its fields."""
        site = Site(*cells)
        if self._defined_with_density("_custom_tilted"):
            return self._custom_tilted(y, site)
        if self._defined_with_density("_log_density_change"):
            return tilted(
                functools.partial(self._log_density_change, y, site.mean), site, self._grid
            )
        return tilted(
            functools.partial(Family._log_density_change, self, y, site.mean), site, _FOR_ANY
        )

    def _through(
        self, method: str, exact: bool, mean: Cells, variance: Cells
    ) -> tuple[Cells, Cells]:
        """A method of a normal signal: its value and slope at the mean, or `averaged`."""

        def function(signal: Cells) -> Cells:
            return jnp.broadcast_to(getattr(self, method)(signal), signal.shape)

        if exact:
            return averaged(function, mean, variance, _FOR_MEANS)
        return jax.jvp(function, (mean,), (jnp.ones_like(mean),))

    def _transformed(self, y: Cells) -> Cells:
        """y on the scale that the model holds for."""
        return y

    def _restored(self, z: Cells) -> Cells:
        """The inverse of that."""
        return z

    def _log_slope(self, y: Cells) -> Cells:
        """The logarithm of its derivative, and 0 where y is missing."""
        return jnp.zeros_like(y)

    def _typical_variance(self, signal: Cells) -> Cells:
        """What an outlier is measured against."""
        return self.conditional_variance(signal)

    def _faults(self, y: Tensor) -> Faults:
        """Masks of the observations outside the support, with reasons. NumPy or JAX."""
        return []

    def _valid(self) -> Tensor | bool:
        """Where the parameters are in range or NaN. NumPy or JAX."""
        return True

    def _silent(self) -> Tensor | bool:
        """Where an observation carries no information."""
        return False

    def _inputs(self) -> list[str]:
        return [f.name for f in dataclasses.fields(self) if not f.metadata.get("static")]

    def _read(self, field: str) -> None:
        given = indexed(getattr(self, field))
        self._set(**{field: to_parameter(given, f"{type(self).__name__}'s {field}")})
        self._set(_labels=self._labels.updated(**{field: index_of(given)}))
        if hasattr(given, "columns"):
            columns = {f"{field}_columns": tuple(map(str, given.columns))}
            self._set(_labels=self._labels.updated(**columns))

    def _varies(self, field: str, value: Tensor, width: int) -> bool:
        return value.ndim > (width > 1) and len(value) != 1

    def _timed(self, field: str, value: Tensor, width: int) -> Tensor:
        if value.ndim == 1:
            value = value[:, None] if width == 1 else value[None]
        if value.ndim > 2 or (value.ndim == 2 and value.shape[1] not in (1, width)):
            raise ValueError(
                f"{type(self).__name__}'s {field} does not broadcast against {width} series. "
                f"Give a number, or shape ({width},), (n, 1) or (n, {width})."
            )
        return value.reshape(value.shape or (1, 1))

    def _role(self, field: str, entry: int | None, unknown: Unknown, width: int) -> Role:
        return Role(field, "real", lambda _: (0.0, 1.0), (), width, wrapped=False)

    def _map(self, function: Callable[[str, Array], Tensor]) -> "Family":
        """A copy with `function(field, value)` in place of each array field."""
        arrays = {
            field: function(field, cast(Array, value))
            for field in self._inputs()
            if isinstance(value := getattr(self, field), jax.Array | np.ndarray)
        }
        return replace(self, **arrays)

    def _as_cells(self, width: int) -> "Family":
        """A copy whose arrays broadcast against (n, width)."""
        return self._map(lambda field, value: self._timed(field, value, width))

    def _neutral(self) -> "Family":
        """A copy with 1 for each unknown."""

        def fill(value: StoredValue) -> StoredValue:
            if isinstance(value, PartlyFree):
                return jnp.where(value.mask, 1, value.values)
            return np.ones((), np.float32) if is_unknown(value) else value

        return jax.tree.map(fill, self, is_leaf=is_unknown)


def read_parameter(family: Family, field: str, positive: bool, estimable: bool = True) -> None:
    name = f"{type(family).__name__}'s {field}"
    if getattr(family, field) is None and estimable:
        family._set(**{field: Free()})
    family._read(field)
    value = getattr(family, field)
    if not estimable and isinstance(value, Free | PartlyFree):
        raise ValueError(f"{name} is data, and cannot be Free(). The signal carries the rate.")

    def ok(x: np.ndarray) -> np.ndarray:
        # NaN is harmless in a row where y is missing, which only a verb can check.
        return ((x > 0 if positive else x >= 0) & (x < np.inf)) | (np.isnan(x) & (x.ndim > 0))

    requirement = "finite and positive" if positive else "finite and non-negative"
    check(value, name, ok, requirement, cells=True)


def guess_inverse_spread(scale: DataScale) -> tuple[Array, Array]:
    return 3 / scale.spread, 3 / scale.spread
