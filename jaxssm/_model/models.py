"""The two ways to write a model: by components, and by matrices."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from .._base.labels import Labels, choose
from .._components.component import Component, Sum, to_covariance, warn_of_unused_prior
from .._components.keywords import to_diffuse, to_mean
from .._components.matrices import matrix_sizes, read_matrices, to_names
from .._components.regression import Regression
from .._families.family import Family
from .._families.gaussian import Gaussian, has_boxcox
from .._inputs.kinds import Numbers, Series
from .._jax.programs import jit
from .._jax.trees import Tensor, replace
from .alignment import with_sorted_index
from .assembly import Layout, Matrices, assemble, matrices_of
from .binding import bind
from .forms import ByComponents, ByMatrices, Form, is_gaussian
from .naming import name_states
from .parameters.assignment import with_params


class Model(ByComponents):
    """A model written as a sum of components.

    Args:
        components: Components joined by `+`.
        family: The distribution of the observations, or a list with one a series. By
            default, Gaussian with an unknown variance.
        approximation: How every verb approximates a model that is not Gaussian: `"laplace"`, or
            `"ep"` for expectation propagation, which is more accurate. By default the first,
            unless a family is not log-concave.
    """

    def __init__(
        self,
        components: Component | Sum | Sequence[Component],
        family: Family | Sequence[Family] | None = None,
        approximation: str | None = None,
    ) -> None:
        listed = components if isinstance(components, list | tuple) else [components]
        parts: list[Any] = [
            c for item in listed for c in (item.components if isinstance(item, Sum) else [item])
        ]
        if not parts or not all(isinstance(part, Component) for part in parts):
            raise TypeError(
                f"components must be components joined by +, such as Trend() + Seasonal(12), "
                f"but is {components!r}."
            )
        given = [part.name for part in parts if part.name is not None]
        for name in given:
            if given.count(name) > 1:
                raise ValueError(f"Two components have the name {name!r}. Rename one.")
        self.components = _drop_intercepts(parts)
        self.family = to_family(Gaussian() if family is None else family)
        self.approximation = _to_approximation(approximation)

    def state_space(self, y: Series) -> "StateSpace":
        """The same model by its matrices, for data shaped like `y`."""
        return state_space(self, y)

    def with_params(self, params: Mapping[str, Numbers], y: Series | None = None) -> Self:
        """The model with values for its unknowns, named as in `Fit.params`.

        Args:
            params: Numbers, lists or arrays. Unknowns that are not named stay unknown.
            y: The data, or anything with their columns. Needed if `series=` uses names.
        """
        return with_params(self, params, y)

    def __repr__(self) -> str:
        components = "\n    + ".join(map(repr, self.components))
        family = list(self.family) if isinstance(self.family, tuple) else self.family
        how = f"    approximation={self.approximation!r},\n" * (self.approximation is not None)
        return f"Model(\n    {components},\n    family={family!r},\n{how})"


class StateSpace(ByMatrices):
    """A model written by its matrices.

        y[t] ~ family(d[t] + Z[t] alpha[t])
        alpha[t+1] = c[t] + T[t] alpha[t] + R[t] eta[t],   eta[t] ~ N(0, Q[t])

    A matrix with a leading time axis varies in time. A number is a 1 x 1 matrix, and a vector
    is one row of Z, one column of R, or the diagonal of Q, H or P1. A constant matrix can be
    `Free()` or hold `Free()` entries; `Q=Free()` and `H=Free()` are diagonal.

    Attributes:
        Z: (p, m) loadings.
        T: (m, m) transition matrix.
        Q: (k, k) covariance of the disturbances. Its diagonal is estimated if left out.
        R: (m, k). By default, the identity.
        H: (p, p) covariance of Gaussian observations. Give this or `family`.
        a1: (m,) mean of the first state. By default, 0. For a diffuse state, only `simulate`
            uses it.
        P1: (m, m) covariance of the first state, or `"stationary"`. By default, 0.
        diffuse: A bool, or one a state. By default all are diffuse if `P1` is left out, and
            none if it is given.
        c: (m,) state intercept.
        d: (p,) signal intercept.
        family: The distribution of the observations, or a list with one a series.
        state_names: One name for each state.
        approximation: As in `Model`.
    """

    def __post_init__(self) -> None:
        if (self.H is None) == (self.family is None):
            raise ValueError(
                "StateSpace needs exactly one of H (for Gaussian observations) and family."
            )
        self._set(a1=to_mean(self.a1), P1=to_covariance(self.P1))
        self._set(family=None if self.family is None else to_family(self.family))
        _to_approximation(self.approximation)
        read_matrices(self, "ZTQRHcd")
        m = matrix_sizes(self)["m"]
        for field, value in (
            ("diffuse", to_diffuse(self.diffuse)),
            ("state_names", to_names(self.state_names)),
        ):
            if isinstance(value, tuple) and len(value) != m:
                raise ValueError(f"{field} has {len(value)} entries, but T has {m} states.")

    def __check_init__(self) -> None:
        # A full P1 beside one flag a state is the general form, in which any flags may be set.
        if not (isinstance(self.diffuse, tuple) and hasattr(self.P1, "dtype")):
            warn_of_unused_prior("P1", self.P1, self.diffuse)

    state_space = Model.state_space
    with_params = Model.with_params


AnyModel = Model | StateSpace


def to_family(family: Family | Sequence[Family]) -> Family | tuple[Family, ...]:
    """A checked `family`."""
    if isinstance(family, Family):
        return family
    if not (
        isinstance(family, list | tuple) and family and all(isinstance(f, Family) for f in family)
    ):
        raise TypeError(
            f"family must be a family such as Poisson(), or a list of them, but is {family!r}."
        )
    return tuple(family)


def _to_approximation(name: str | None) -> str | None:
    if name is not None:
        choose("approximation", name, ("laplace", "ep"))
    return name


def _drop_intercepts(parts: list[Component]) -> tuple[Component, ...]:
    """Take the intercept from each formula whose series already have a diffuse level."""
    levels = [p.series for p in parts if p._has_level() and not isinstance(p, Regression)]
    for i, part in enumerate(parts):
        if isinstance(part, Regression) and part._has_level():
            covered = {s for series in levels for s in series or ()}
            if None in levels or (part.series and set(part.series) <= covered):
                parts[i] = part._without_intercept()
            else:
                levels.append(part.series)
    return tuple(parts)


def from_matrices(matrices: Matrices, **fields: object) -> StateSpace:
    """A `StateSpace` from matrices that need no more checks."""
    empty = object.__new__(StateSpace)
    defaults = dict.fromkeys(("family", "state_names", "approximation", "_pattern"))
    return replace(empty, **{**defaults, "_labels": Labels(), **matrices, **fields})


@jit
def _matrices(model: Form, y: Tensor) -> tuple[Matrices, Layout]:
    assembled = assemble(model, y, with_baseline=False)
    return matrices_of(assembled.system, assembled.nan_loadings), assembled.layout


def state_space(model: AnyModel, y: Series) -> StateSpace:
    """`Model.state_space`."""
    bound = bind(model, y)
    matrices, layout = _matrices(bound.model, bound.y)
    names = name_states(bound.source, layout, bound.labels).states
    plain = is_gaussian(model) and not has_boxcox(model.family)
    family = {} if plain else {"H": None, "family": bound.model.family}
    written = from_matrices(
        matrices, state_names=names, approximation=model.approximation, **family
    )
    return with_sorted_index(written, bound.p, bound.labels)
