"""Assemble a model without unknowns into the system and the families that an engine runs."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base.gaussians import DiagonalNormal, Normal
from .._base.linalg import diagonal, is_covariance
from .._base.status import Status, first_failure, status_if_not
from .._base.system import System
from .._families.family import Family
from .._families.gaussian import Gaussian
from .._families.observations import Observations
from .._families.quadrature import Cells, Site
from .._inputs.matrices import matrix_over_time
from .._inputs.series import as_columns
from .._jax.trees import Tensor, Tree, extend_rows, replace, stack
from .._kalman.smoother import full_H
from .baselines import Baseline, candidate_levels, find_baseline, precision_status
from .forms import ByComponents, Form
from .leaves import Stateful, owners
from .pieces import Piece, StateNames, assemble_piece, combine_pieces


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """Which states and disturbances belong to which component.

    Attributes:
        names: For each component and each of its sets of states, the names that its block gave.
        disturbances: The number of each component's disturbances.
    """

    names: tuple[tuple[StateNames, ...], ...]
    disturbances: tuple[int, ...]


# The arguments of `StateSpace`, by name.
Matrices: TypeAlias = dict[str, Any]

Located = TypeVar("Located", Array, Normal, DiagonalNormal)

# The arrays of a `System` that have a time axis.
_ARRAYS_OVER_TIME = ("Z", "T", "R", "Q", "W", "H", "c", "d")


class Mode(NamedTuple):
    """The centre of the approximating model's signal, and how the search for it ended.

    Attributes:
        signal: The posterior mode of the signal, or under EP its mean.
        iterations: The number of Newton steps, or of EP's passes.
        status: How the search ended.
        sites: EP's sites, or None for another approximation.
    """

    signal: Cells
    iterations: Int[Array, ""]
    status: Int[Array, ""]
    sites: Site | None = None

    @property
    def start(self) -> Float[Array, "n p *fields"]:
        """The array from which another search can start."""
        return self.signal if self.sites is None else stack(self.sites, -1)


class AssembledModel(NamedTuple):
    """A model and its data, ready for an engine.

    Attributes:
        system: The matrices. Entries of Z and d that were not finite are 0.
        data_families: The families of `data`, with any Box-Cox transform.
        data: y as it was given, without a series axis if it had none.
        y: The data after any transform, and NaN also where an observation carries no information.
        undefined_signal: Where the signal is undefined, because a regressor or intercept is NaN.
        nan_loadings: The entries of Z that are NaN.
        layout: Which states belong to which component.
        status: What is wrong with the model or the data, if anything.
        mode: The mode of a non-Gaussian model, if it has been found already.
        places: For a member of a panel, where its states stand among those of the whole.
        baseline: Where Box-Cox transforms are measured from, or None for the usual scale. `y`, the
            states and the signals are all measured from it.
    """

    system: System
    data_families: Observations
    data: Float[Array, "n *p"]
    y: Float[Array, "n p"]
    undefined_signal: Bool[Array, "#n p"]
    nan_loadings: Bool[Array, "#n p m"]
    layout: Layout
    status: Int[Array, ""]
    mode: Mode | None = None
    places: Int[Array, " m"] | None = None
    baseline: Baseline | None = None

    @property
    def observations(self) -> Observations:
        """The families of `y`, which is transformed already."""
        return self.data_families.without_transform()

    @property
    def log_jacobians(self) -> Cells:
        """What the transform of each observation adds to the log-likelihood."""
        terms = self.data_families.at("_log_jacobian", as_columns(self.data))
        return jnp.where(jnp.isnan(self.y), 0, terms)

    @property
    def gaussian(self) -> bool:
        """Whether every series is Gaussian."""
        return bool(self.data_families.gaussian.all())

    @property
    def single(self) -> bool:
        """Whether y came without a series axis, so that results lose theirs."""
        return self.data.ndim == 1

    def usual_states(self, states: Located) -> Located:
        """Shift states, or their distribution, back to the usual Box-Cox scale that users see."""
        return states if self.baseline is None else _shifted(states, self.baseline.state_shift)

    def usual_signals(self, signals: Located) -> Located:
        """Shift signals, or their distribution, back to the usual Box-Cox scale."""
        return signals if self.baseline is None else _shifted(signals, self.baseline.shifts)

    def measured_from(self, baseline: Baseline | None) -> "AssembledModel":
        """Return the same model with another baseline, or with None on the usual scale.

        The change of variables is exact for any Z and T. What the levels do not hold goes into
        the intercepts, which also keeps the derivatives in Z and T right.
        """
        if baseline is None and not self.data_families.transformed:
            return self
        system = self.system
        c = system.c
        d = system.d
        if self.baseline is not None:
            c -= self.baseline.state_intercept(system.T)
            d -= self.baseline.signal_intercept(system.Z)
        values = intercept = None
        if baseline is not None:
            values = baseline.values
            intercept = baseline.signal_intercept(system.Z)
            c += baseline.state_intercept(system.T)
            d += intercept

        families = self.data_families.measured_from(values)
        data = jnp.where(jnp.isnan(self.y), jnp.nan, as_columns(self.data))
        # Whether digits are lost depends on the baseline, so an earlier verdict does not count.
        status = jnp.where(self.status == Status.PRECISION_LOST.value, 0, self.status)
        return self._replace(
            system=system._replace(c=c, d=d),
            data_families=families,
            y=families.at("_transform", data),
            status=first_failure(status, precision_status(families, data, intercept)),
            baseline=baseline,
        )

    def lengthened(self, steps: int) -> "AssembledModel":
        """Append time points at which y is missing, and each array repeats its last row."""
        system = self.system
        n = len(self.y) + steps

        def repeated(x: Array) -> Array:
            return x if len(x) == 1 else extend_rows(x, n)

        changed: Matrices = {name: repeated(getattr(system, name)) for name in _ARRAYS_OVER_TIME}
        if system.unpadded is not None:
            changed["unpadded"] = system.unpadded._replace(steps=system.unpadded.steps + steps)
        return self._replace(
            system=system._replace(**changed),
            data_families=self.data_families.map(repeated),
            data=extend_rows(self.data, n, np.nan),
            y=extend_rows(self.y, n, np.nan),
            undefined_signal=repeated(self.undefined_signal),
            nan_loadings=repeated(self.nan_loadings),
            mode=None,
        )


def _shifted(x: Located, shift: Float[Array, " i"]) -> Located:
    """Add a vector along the last axis of an array, or of a distribution's mean."""
    if isinstance(x, Normal | DiagonalNormal):
        return x._replace(mean=_shifted(x.mean, shift))
    return x + jnp.broadcast_to(shift, x.shape)


def _is_floating(x: object) -> bool:
    return isinstance(x, jax.Array | np.ndarray) and jnp.issubdtype(x.dtype, jnp.floating)


def common_precision(model: PyTree, y: Tensor | type[float]) -> np.dtype:
    """Return the dtype that JAX's standard promotion gives a model and its data."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(y, *filter(_is_floating, jax.tree.leaves(model)))


def in_common_precision(model: Tree, y: Tensor) -> tuple[Tree, Array]:
    """Cast a model and its data to their `common_precision`."""
    dtype = common_precision(model, y)
    model = jax.tree.map(lambda x: jnp.asarray(x, dtype) if _is_floating(x) else x, model)
    return model, jnp.asarray(y, dtype)


def precision_of(model: Form) -> np.dtype:
    """Return the dtype that a model has without data."""
    return common_precision(model, float)


def _observations_of(model: Form, p: int) -> Observations:
    """Return the families of a model. A `StateSpace` that gives H has a Gaussian one."""
    if model.family is not None:
        return Observations(model.family, p)
    H = cast(Array, model.H)
    if H.ndim == 0 and p > 1:
        # For several series, the only number that can stand for H is 0.
        H = jnp.where(H == 0, H, jnp.nan)
    if H.ndim < 2:
        family = replace(Gaussian(), variance=H.reshape(1, -1))
    else:
        family = replace(Gaussian(), variance=None, cov=H)
    return Observations(family, p)


def _intercept_of(model: Form, p: int, dtype: np.dtype) -> Float[Array, "#n p"]:
    """Return d, which only a `StateSpace` can have."""
    d = getattr(model, "d", None)
    if d is None:
        return jnp.zeros((1, p), dtype)
    d = matrix_over_time("d", d)
    return jnp.broadcast_to(d, (len(d), p))


def _parts_with_states(model: Form) -> Sequence[object]:
    """Return a model's components, or the model itself if it is given by its matrices."""
    return model.components if isinstance(model, ByComponents) else (model,)


def pieces_of(model: Form, y: Float[Array, "n p"]) -> tuple[list[Piece], Layout]:
    """Return the matrices of each part that has states, and the layout of those states."""
    count = len(_parts_with_states(model))
    with_states = owners(model, y.shape[1])[:count]
    pieces = [assemble_piece(cast(Stateful, owner.part), owner.series, y) for owner in with_states]
    layout = Layout(
        names=tuple(piece.names for piece in pieces),
        disturbances=tuple(piece.Q.shape[1] for piece in pieces),
    )
    return pieces, layout


def assemble(model: Form, y: Tensor, *, with_baseline: bool = True) -> AssembledModel:
    """Assemble the system, and check everything that was not known before tracing.

    Without `with_baseline`, a Box-Cox transform stays on the usual scale.
    """
    model, data = in_common_precision(model, y)
    y = as_columns(data)
    p = y.shape[1]
    pieces, layout = pieces_of(model, y)
    observations = _observations_of(model, p)
    system = combine_pieces(pieces, observations.noise(y.dtype), _intercept_of(model, p, y.dtype))

    # A regressor or an intercept may be NaN where y is missing.
    nan_loadings = ~jnp.isfinite(system.Z)
    undefined_signal = ~jnp.isfinite(system.d) | nan_loadings.any(axis=2)
    system = system._replace(Z=_finite_or_zero(system.Z), d=_finite_or_zero(system.d))

    is_impossible = jnp.isinf(y) | observations.by_family(_is_outside_support, y)
    lacks_input = ~jnp.isnan(y) & (undefined_signal | observations.nan_parameters(y))
    status = first_failure(
        status_if_not(_is_valid(system, observations), Status.INVALID_MODEL),
        status_if_not(~(is_impossible | lacks_input), Status.INVALID_DATA),
    )

    uninformative = observations.by_family(lambda family, _: family._uninformative(), y)
    assembled = AssembledModel(
        system=system,
        data_families=observations,
        data=data,
        y=jnp.where(uninformative, jnp.nan, y),
        undefined_signal=undefined_signal,
        nan_loadings=nan_loadings,
        layout=layout,
        status=status,
    )
    if observations.transformed and with_baseline:
        return _from_own_baseline(assembled, model, pieces)
    # This applies the transform, if there is one.
    return assembled.measured_from(None)


def _from_own_baseline(
    assembled: AssembledModel, model: Form, pieces: Sequence[Piece]
) -> AssembledModel:
    """Transform y, measured from a baseline near the data wherever the model has a level."""
    # A single series may be a panel member, which must not shift the states that it shares.
    is_single = assembled.y.shape[1] == 1
    excluded = [is_single and getattr(x, "common", False) for x in _parts_with_states(model)]
    candidates = candidate_levels(pieces, excluded)
    if candidates.size == 0 or assembled.y.size == 0:
        return assembled.measured_from(None)
    system = assembled.system
    baseline = find_baseline(system, candidates, assembled.data_families, assembled.y)
    # The mean of a diffuse state changes no result, but one far from the data would cost digits.
    a1 = jnp.where(baseline.state_shift == 0, system.a1, 0)
    return assembled._replace(system=system._replace(a1=a1)).measured_from(baseline)


def _finite_or_zero(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def _is_outside_support(family: Family, y: Cells) -> Bool[Array, "n p"]:
    """Return where y has a value that the family cannot produce."""
    outside = jnp.zeros(y.shape, bool)
    for mask, _ in family._support_violations(y):
        outside |= mask
    return outside


def _are_variances(x: Array) -> Bool[Array, ""]:
    return jnp.all((x >= 0) & (x < jnp.inf))


def _is_valid(system: System, observations: Observations) -> Bool[Array, ""]:
    """Return whether the matrices are finite, and the variances and parameters are in range."""
    system = jax.lax.stop_gradient(system)
    checks = [jnp.all(jnp.isfinite(x)) for x in (system.T, system.R, system.c, system.a1)]
    if system.structure.independent_eta:
        checks.append(_are_variances(diagonal(system.Q)))
    else:
        checks.append(is_covariance(system.Q))
    checks.append(is_covariance(system.H) if system.correlated else _are_variances(system.H))

    # P1 is 0 for the diffuse states, so only the range that holds the others is checked.
    proper = np.flatnonzero(~np.array(system.structure.diffuse, bool))
    if len(proper):
        span = slice(proper[0], proper[-1] + 1)
        checks.append(is_covariance(system.P1[span, span]))
    checks += [jnp.all(family._parameters_in_range()) for family in observations.families]
    return jnp.all(stack(checks))


def without_constant_axes(**matrices: Array) -> Matrices:
    """Drop the time axis of each matrix that is constant."""
    return {name: x[0] if len(x) == 1 else x for name, x in matrices.items()}


def matrices_of(system: System, nan_loadings: Bool[Array, "#n p m"] | bool = False) -> Matrices:
    """Return the arguments of `StateSpace` for a system, with NaN for Z's `nan_loadings`."""
    over_time = without_constant_axes(
        Z=jnp.where(nan_loadings, jnp.nan, system.Z),
        H=full_H(system),
        T=system.T,
        Q=system.Q,
        R=system.R,
        c=system.c,
        d=system.d,
    )
    initial_state = {
        "a1": system.a1,
        "P1": system.P1,
        "diffuse": system.structure.diffuse,
        "_maximised": system.structure.profiled,
    }
    return over_time | initial_state
