"""Turn a model without unknowns into the system and families that the engine runs."""

import dataclasses
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base.linalg import diagonal, is_covariance
from .._base.status import Status, first_failure, status_if_not
from .._base.system import System
from .._families.family import Family
from .._families.gaussian import Gaussian
from .._families.observations import Observations
from .._families.quadrature import Cells, Site
from .._inputs.matrices import matrix_over_time
from .._inputs.series import as_columns
from .._jax.trees import Tensor, Tree, extended, replace, stack
from .._kalman.smoother import full_H
from .forms import ByComponents, Form
from .leaves import Stateful, owners
from .pieces import Piece, StateNames, assemble_piece, combine_pieces


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """For each component and each of its sets of states, their names as blocks give them."""

    names: tuple[tuple[StateNames, ...], ...]
    disturbances: tuple[int, ...]


# The arguments of `StateSpace`, by name.
Matrices: TypeAlias = dict[str, Any]


class Mode(NamedTuple):
    """The centre of the approximating model's signal, and how the search for it ended.

    Attributes:
        sites: Those of expectation propagation, whose means are the `signal`.
    """

    signal: Cells
    iterations: Int[Array, ""]
    status: Int[Array, ""]
    sites: Site | None = None

    @property
    def start(self) -> Float[Array, "n p *fields"]:
        """What another search can start from."""
        return self.signal if self.sites is None else stack(self.sites, -1)


class AssembledModel(NamedTuple):
    """A model and its data, ready for the engine.

    Attributes:
        measured: The families of the data as they were given.
        data: y as it was given, without a series axis if it had none.
        y: After any transform, and NaN also where an observation carries no information.
        undefined_signal: Where the signal is undefined, because a regressor or intercept is NaN.
        nan_loadings: The entries of Z that are NaN.
        status: What is wrong with the model or the data, if anything.
        mode: That of a non-Gaussian model, if it has been found already.
        places: For a member of a panel, where its states stand among those of the whole.
    """

    system: System
    measured: Observations
    data: Float[Array, "n *p"]
    y: Float[Array, "n p"]
    undefined_signal: Bool[Array, "#n p"]
    nan_loadings: Bool[Array, "#n p m"]
    layout: Layout
    status: Int[Array, ""]
    mode: Mode | None = None
    places: Int[Array, " m"] | None = None

    @property
    def observations(self) -> Observations:
        """The families of `y`."""
        return self.measured.plain()

    @property
    def log_jacobians(self) -> Cells:
        """What the transform of each observation adds to the log-likelihood."""
        return jnp.where(
            jnp.isnan(self.y), 0, self.measured.at("_log_jacobian", as_columns(self.data))
        )

    @property
    def gaussian(self) -> bool:
        """Whether every series is Gaussian."""
        return bool(self.measured.gaussian.all())

    @property
    def single(self) -> bool:
        """Whether results lose their series axis."""
        return self.data.ndim == 1

    def lengthened(self, steps: int) -> "AssembledModel":
        """The same over more time points, at which y is missing and whatever varies repeats."""
        system, n = self.system, len(self.y) + steps

        def repeated(x: Array) -> Array:
            return x if len(x) == 1 else extended(x, n)

        changed: Matrices = {name: repeated(getattr(system, name)) for name in "ZTRQWHcd"}
        if system.unpadded is not None:
            changed["unpadded"] = system.unpadded._replace(steps=system.unpadded.steps + steps)
        return self._replace(
            system=system._replace(**changed),
            measured=self.measured.map(repeated),
            data=extended(self.data, n, np.nan),
            y=extended(self.y, n, np.nan),
            undefined_signal=repeated(self.undefined_signal),
            nan_loadings=repeated(self.nan_loadings),
            mode=None,
        )


def _is_floating(x: object) -> bool:
    return isinstance(x, jax.Array | np.ndarray) and jnp.issubdtype(x.dtype, jnp.floating)


def common_precision(model: PyTree, y: Tensor | type[float]) -> np.dtype:
    """The dtype that JAX's standard promotion gives a model and its data."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(y, *filter(_is_floating, jax.tree.leaves(model)))


def in_common_precision(model: Tree, y: Tensor) -> tuple[Tree, Array]:
    """The model and the data in the dtype that JAX's promotion gives them."""
    dtype = common_precision(model, y)
    model = jax.tree.map(lambda x: jnp.asarray(x, dtype) if _is_floating(x) else x, model)
    return model, jnp.asarray(y, dtype)


def observations_of(model: Form, p: int) -> Observations:
    """The families of a model, whichever way it was written."""
    if model.family is not None:
        return Observations(model.family, p)
    H: Any = model.H
    if H.ndim == 0 and p > 1:
        H = jnp.where(H == 0, H, jnp.nan)
    given = {"variance": H.reshape(1, -1)} if H.ndim < 2 else {"cov": H, "variance": None}
    return Observations(replace(Gaussian(), **given), p)


def pieces_of(model: Form, y: Float[Array, "n p"]) -> tuple[list[Piece], Layout]:
    """The matrices of each part that has states, and the layout of those."""
    count = len(model.components) if isinstance(model, ByComponents) else 1
    parts = owners(model, y.shape[1])[:count]
    pieces = [assemble_piece(cast(Stateful, owner.part), owner.series, y) for owner in parts]
    return pieces, Layout(tuple(x.names for x in pieces), tuple(x.Q.shape[1] for x in pieces))


def assemble(model: Form, y: Tensor) -> AssembledModel:
    """Assemble the system, and check everything that was not known before tracing."""
    model, data = in_common_precision(model, y)
    y = as_columns(data)
    p, dtype = y.shape[1], y.dtype
    (pieces, layout), observations = pieces_of(model, y), observations_of(model, p)
    d = getattr(model, "d", None)
    d = jnp.zeros((1, p), dtype) if d is None else matrix_over_time("d", d)
    system = combine_pieces(pieces, observations.noise(dtype), jnp.broadcast_to(d, (len(d), p)))

    nan_loadings = ~jnp.isfinite(system.Z)
    undefined_signal = ~jnp.isfinite(system.d) | nan_loadings.any(axis=2)
    system = system._replace(Z=_finite(system.Z), d=_finite(system.d))
    faults = jnp.isinf(y) | observations.each(_faulty, y)
    faults |= ~jnp.isnan(y) & (undefined_signal | observations.absent(y))
    status = first_failure(
        status_if_not(_is_valid(system, observations), Status.INVALID_MODEL),
        status_if_not(~faults, Status.INVALID_DATA),
    )
    y = jnp.where(observations.each(lambda family, _: family._uninformative(), y), jnp.nan, y)
    y = observations.at("_transform", y) if observations.transformed else y
    return AssembledModel(
        system, observations, data, y, undefined_signal, nan_loadings, layout, status
    )


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def _faulty(family: Family, y: Array) -> Array:
    faults = jnp.zeros(y.shape, bool)
    for mask, _ in family._support_violations(y):
        faults |= mask
    return faults


def _is_valid(system: System, observations: Observations) -> Array:
    system = jax.lax.stop_gradient(system)

    def variances(v: Array) -> Array:
        return jnp.all((v >= 0) & (v < jnp.inf))

    checks = [jnp.all(jnp.isfinite(x)) for x in (system.T, system.R, system.c, system.a1)]
    independent = system.structure.independent_eta
    checks.append(variances(diagonal(system.Q)) if independent else is_covariance(system.Q))
    checks.append(is_covariance(system.H) if system.correlated else variances(system.H))
    proper = np.flatnonzero(~np.array(system.structure.diffuse, bool))
    if len(proper):
        span = slice(proper[0], proper[-1] + 1)
        checks.append(is_covariance(system.P1[span, span]))
    checks += [jnp.all(family._parameters_in_range()) for family in observations.families]
    return jnp.all(stack(checks))


def without_constant_axes(**timed: Array) -> Matrices:
    """Matrices with time axes only where they are needed."""
    return {name: x[0] if len(x) == 1 else x for name, x in timed.items()}


def matrices_of(system: System, nan_loadings: Array | bool = False) -> Matrices:
    """The arguments of `StateSpace` for a system."""
    timed = {name: getattr(system, name) for name in "TQRcd"}
    matrices = without_constant_axes(
        Z=jnp.where(nan_loadings, jnp.nan, system.Z), H=full_H(system), **timed
    )
    start = {"diffuse": system.structure.diffuse, "_maximised": system.structure.profiled}
    return {**matrices, "a1": system.a1, "P1": system.P1, **start}


def precision_of(model: Form) -> np.dtype:
    """The dtype that a model has without data."""
    return common_precision(model, float)
