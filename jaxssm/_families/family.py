"""The base class of the observation families."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._base.linalg import safe_divide
from .._inputs.arrays import index_of
from .._inputs.checks import check
from .._inputs.tables import with_date_index
from .._jax.trees import Tensor, replace, stack
from .._unknowns.free import Free, PartlyFree, StoredValue, Unknown, is_unknown, to_parameter
from .._unknowns.part import Part
from .._unknowns.roles import DataScale, Guess, Kind, Role, StartCounts
from .quadrature import Cells, Grid, Site, Tilted, averaged, tilted

# The number of Gauss-Hermite nodes for the mean of a function of the signal.
_HERMITE_NODES = 32
# The quadrature grid for a density whose shape is not known.
_FINE_GRID = Grid(spacing=0.09, below=20, above=20)
# The starts of a shape or a dispersion, which `_guess_shape` lists.
_SHAPE_STARTS = StartCounts(variants=3, searches=2)

# Masks of the observations outside a support, each with the reason to give the user.
Violations: TypeAlias = list[tuple[Tensor, str]]


class Family(Part):
    """The distribution of an observation given its signal.

    To add a family, subclass this with your parameters as fields and implement `log_density`.
    Drawing or forecasting observations needs `sample`, and results for the mean need `mean`. All
    methods work elementwise on arrays of shape (n, p), against which array fields are broadcast.
    A field can be `Free`, with bounds for its constraint.

    Attributes:
        log_concave: Whether `log_density` is concave in the signal. If it is not, models default
            to expectation propagation. Unless the class sets it, it is judged from a few points.

    Example:
        ```python
        class Exponential(ssm.Family):
            def log_density(self, y, signal):
                return -signal - y * jnp.exp(-signal)
        ```
    """

    log_concave: ClassVar[bool | None] = None
    # Whether a parameter can shrink the noise to nothing, so that the density has no upper bound.
    _noise_can_vanish: ClassVar[bool] = False
    # EP's quadrature grid, for a class that defines `_log_density_change`.
    _grid: ClassVar[Grid] = Grid(spacing=0.26)

    def __post_init__(self) -> None:
        for field in self._input_fields():
            value = getattr(self, field)
            if isinstance(value, float | list) or hasattr(value, "shape"):
                self._read(field)

    @abc.abstractmethod
    def log_density(self, y: Cells, signal: Cells) -> Cells:
        """Return log p(y | signal), with all its constants."""

    def mean(self, signal: Cells) -> Cells:
        """Return E[y | signal]. By default it is NaN, and so are the results that need it."""
        return jnp.full_like(signal, jnp.nan)

    def sample(self, key: PRNGKeyArray, signal: Cells) -> Cells:
        """Draw one y for each signal."""
        raise self._not_implemented("sample(key, signal)", "drawing observations")

    def rate(self, signal: Cells) -> Cells:
        """Return the inverse link, without exposure or trials. By default it is the mean."""
        return self.mean(signal)

    def conditional_variance(self, signal: Cells) -> Cells:
        """Return Var[y | signal]. By default it is NaN, and so are the residuals that need it."""
        return jnp.full_like(signal, jnp.nan)

    def cdf(self, y: Cells, signal: Cells) -> tuple[Cells, Cells]:
        """Return P(Y < y) and P(Y <= y) given the signal, for quantile residuals."""
        raise self._not_implemented("cdf(y, signal)", "quantile residuals")

    def expected_information(self, signal: Cells) -> Cells:
        """Return the Fisher information on the signal."""
        raise self._not_implemented("expected_information(signal)", "information='expected'")

    def initial_signal(self, y: Cells) -> Cells:
        """Return a rough signal for each y, from which searches start. By default it is 0."""
        return jnp.zeros_like(y)

    # Checks and starting values, which most built-in families override. The first three get NumPy
    # arrays on the host and tracers under `jit`, so write them with operators alone.

    def _support_violations(self, y: Tensor) -> Violations:
        """Return a mask and a reason for each way in which y can lie outside the support.

        The reason ends the user's error message. A mask must be False where y is NaN.
        """
        return []

    def _parameters_in_range(self) -> Tensor | bool:
        """Return where the parameters are in range.

        NaN must pass, because a parameter may be NaN in a row where y is missing.
        """
        return True

    def _uninformative(self) -> Tensor | bool:
        """Return where y says nothing about the signal, as at 0 trials, and counts as missing."""
        return False

    def _role(self, field: str, entry: int | None, unknown: Unknown, width: int) -> Role:
        """Return the constraint and the starting value for `fit` of an unknown in `field`.

        By default each of the `width` series has a real number that starts at 0.
        """
        return parameter_role(field, "real", lambda _: (0.0, 1.0), width)

    # Optional forms of the density that are quicker or more accurate. Each is used only if the
    # class that defines `log_density` defines it too: see `_defined_with_density`.

    def _unnormalised_log_density(self, y: Cells, signal: Cells) -> Cells:
        """Return the log-density up to terms that do not depend on the signal.

        Override this to keep costly constants out of the inner loops.
        """
        return self.log_density(y, signal)

    def _log_density_change(self, y: Cells, signal: Cells, step: Cells) -> Cells:
        """Return log p(y | signal + step) - log p(y | signal).

        An override must be accurate for a short step and finite for a long one. It also declares
        that the density is smooth and log-concave, so that EP integrates it on the coarser `_grid`
        and takes the likelihood to be stationary in the sites.
        """
        return self._signal_terms(y, signal + step) - self._signal_terms(y, signal)

    def _custom_tilted(self, y: Cells, site: Site) -> Tilted:
        """Return `_tilted`, for a density that has a better way than quadrature in the signal."""
        raise NotImplementedError

    # A model may hold for a transform of y, as with Box-Cox. By default that is the identity.

    def _transform(self, y: Cells) -> Cells:
        """Return z, which is y on the scale that the model holds for."""
        return y

    def _inverse_transform(self, z: Cells) -> Cells:
        """Return y from its transform z."""
        return z

    def _log_jacobian(self, y: Cells) -> Cells:
        """Return the log-Jacobian of the transform, log(dz / dy), and 0 where y is missing."""
        return jnp.zeros_like(y)

    # What inference calls. A new family can usually inherit all of these.

    def _signal_terms(self, y: Cells, signal: Cells) -> Cells:
        """Return the log-density up to a constant, by the class's quicker form if that applies."""
        if self._defined_with_density("_unnormalised_log_density"):
            return self._unnormalised_log_density(y, signal)
        return self.log_density(y, signal)

    def _tilted(
        self, y: Cells, mean: Cells, variance: Cells, slope: Cells, curvature: Cells
    ) -> Tilted:
        """Return EP's tilted distribution: the `Site` with the true density for its factor."""
        site = Site(mean=mean, variance=variance, slope=slope, curvature=curvature)
        if self._defined_with_density("_custom_tilted"):
            return self._custom_tilted(y, site)
        if self._defined_with_density("_log_density_change"):
            return tilted(functools.partial(self._log_density_change, y, mean), site, self._grid)
        # An inherited override would describe the parent's density, so take the plain difference.
        change = functools.partial(Family._log_density_change, self, y, mean)
        return tilted(change, site, _FINE_GRID)

    def _linearised(
        self, method: str, exact: bool, mean: Cells, variance: Cells
    ) -> tuple[Cells, Cells]:
        """Approximate a method of a normal signal by a line, and return its value and slope.

        Args:
            method: The name of a monotone method of the signal, such as `"mean"` or `"rate"`.
            exact: Whether the line has the method's own mean and variance, found by quadrature.
                Otherwise it is the tangent at `mean`, as in the delta method.
            mean: The signal's mean, at which the line's value is taken.
            variance: The signal's variance.
        """

        def function(signal: Cells) -> Cells:
            return jnp.broadcast_to(getattr(self, method)(signal), signal.shape)

        if exact:
            return averaged(function, mean, variance, _HERMITE_NODES)
        return jax.jvp(function, (mean,), (jnp.ones_like(mean),))

    def _typical_variance(self, signal: Cells) -> Cells:
        """Return the variance that an outlier is measured against.

        Override this if heavy tails make the conditional variance too large for that.
        """
        return self.conditional_variance(signal)

    def _defined_with_density(self, method: str) -> bool:
        """Return whether the class that defines `log_density` also defines `method`.

        If a subclass changes the density, its parent's other forms of the density are wrong for it.
        """
        owner = next(cls for cls in type(self).__mro__ if "log_density" in vars(cls))
        return method in vars(owner)

    def _not_implemented(self, method: str, purpose: str) -> NotImplementedError:
        return NotImplementedError(f"{type(self).__name__} must define {method} for {purpose}.")

    # Reading and reshaping the parameters. `width` is the number of series that the family covers.

    def _input_fields(self) -> list[str]:
        """Return the fields that may vary in time, which are all but the static ones."""
        fields = dataclasses.fields(self)
        return [field.name for field in fields if not field.metadata.get("static")]

    def _read(self, field: str) -> None:
        """Convert a field to an array or an unknown in place, and keep its pandas labels."""
        given = with_date_index(getattr(self, field))
        self._set(**{field: to_parameter(given, f"{type(self).__name__}'s {field}")})
        self._set(_labels=self._labels.updated(**{field: index_of(given)}))
        if hasattr(given, "columns"):
            columns = {f"{field}_columns": tuple(map(str, given.columns))}
            self._set(_labels=self._labels.updated(**columns))

    def _has_time_axis(self, field: str, value: Tensor, width: int) -> bool:
        """Return whether a parameter was given a time axis."""
        # With several series, a vector has one entry for each series.
        constant_ndim = 1 if width > 1 else 0
        return value.ndim > constant_ndim and len(value) != 1

    def _with_time_axis(self, field: str, value: Tensor, width: int) -> Tensor:
        """Return a parameter with a time axis and a series axis, either of which may be 1 long."""
        if value.ndim == 1:
            value = value[:, None] if width == 1 else value[None]
        if value.ndim > 2 or (value.ndim == 2 and value.shape[1] not in (1, width)):
            raise ValueError(
                f"{type(self).__name__}'s {field} does not broadcast against {width} series. "
                f"Give a number, or shape ({width},), (n, 1) or (n, {width})."
            )
        return value.reshape(1, 1) if value.ndim == 0 else value

    def _map_arrays(self, function: Callable[[str, Array], Tensor]) -> "Family":
        """Return a copy with `function(field, value)` in place of each array field."""
        arrays = {}
        for field in self._input_fields():
            value = getattr(self, field)
            if isinstance(value, jax.Array | np.ndarray):
                arrays[field] = function(field, cast(Array, value))
        return replace(self, **arrays)

    def _broadcastable(self, width: int) -> "Family":
        """Return a copy whose arrays broadcast against (n, width)."""
        return self._map_arrays(lambda field, value: self._with_time_axis(field, value, width))

    def _with_unknowns_at_one(self) -> "Family":
        """Return a copy with 1 for each unknown, which can be evaluated before it is fitted."""

        def fill(value: StoredValue) -> StoredValue:
            if isinstance(value, PartlyFree):
                return jnp.where(value.mask, 1, value.values)
            return np.ones((), np.float32) if is_unknown(value) else value

        return jax.tree.map(fill, self, is_leaf=is_unknown)


def read_parameter(family: Family, field: str, positive: bool, estimable: bool = True) -> None:
    """Convert a field of a family in place, and raise if it is infinite or negative.

    Args:
        family: The family that is being constructed.
        field: The name of the field.
        positive: Whether 0 is refused too.
        estimable: Whether the field may be unknown. If so, None stands for `Free()`.
    """
    name = f"{type(family).__name__}'s {field}"
    if getattr(family, field) is None and estimable:
        family._set(**{field: Free()})
    family._read(field)
    value = getattr(family, field)
    if not estimable and isinstance(value, Free | PartlyFree):
        raise ValueError(f"{name} is data, and cannot be Free(). The signal carries the rate.")

    def is_allowed(x: np.ndarray) -> np.ndarray:
        large_enough = x > 0 if positive else x >= 0
        # NaN is harmless in a row where y is missing, which only a verb can check.
        nan_in_array = np.isnan(x) & (x.ndim > 0)
        return (large_enough & (x < np.inf)) | nan_in_array

    requirement = "finite and positive" if positive else "finite and non-negative"
    check(value, name, is_allowed, requirement, cells=True)


def parameter_role(field: str, kind: Kind, guess: Guess, width: int) -> Role:
    """Return the role of a family's parameter, which is one number for each of `width` series."""
    return Role(name=field, kind=kind, guess=guess, copies=width, wrapped=False)


def shape_role(field: str, width: int) -> Role:
    """Return the role of a shape or a dispersion, which is large where the noise is small.

    The noise and the states compete to explain the data, and the likelihood may have an optimum
    for each. So there are starts on both sides.
    """
    role = parameter_role(field, "positive", _guess_shape, width)
    return role._replace(start_counts=_SHAPE_STARTS)


def _guess_shape(scale: DataScale) -> tuple[Array, Array]:
    """Return a start and a typical size for a shape or a dispersion.

    The noise in log(y) has a variance of about 1 / shape. By default that is a third of the
    variance of the signal's changes. In the variants the noise explains little of y, and all of it.
    """
    default = 3 / scale.spread
    if scale.variant is None:
        return default, default
    # The rough signal is a logarithm. Its variance understates the noise of counts that are mostly
    # 0, so this start matches the coefficient of variation of y itself.
    counts = jnp.maximum(jnp.sum(scale.seen, axis=0), 1).astype(default.dtype)
    values = jnp.where(scale.seen, jnp.exp(scale.signal), 0)
    mean = jnp.sum(values, axis=0) / counts
    variance = jnp.sum(values**2, axis=0) / counts - mean**2
    all_noise = 1 / jnp.maximum(safe_divide(variance, mean**2), scale.spread)
    return scale.pick(stack([default, 10 * default, all_noise])), default
