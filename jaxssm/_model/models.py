"""The public model classes: `Model`, written by components, and `StateSpace`, by matrices."""

from collections.abc import Mapping, Sequence
from typing import Self, cast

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
from .sizes import check_states, measure


class Model(ByComponents):
    """A model written as a sum of components.

    Args:
        components: Components joined by `+`.
        family: The distribution of the observations, or a list with one for each series. By
            default, it is Gaussian with an unknown variance.
        approximation: How every verb approximates a model that is not Gaussian: `"laplace"`, or
            `"ep"` for expectation propagation, which is more accurate. The default is Laplace's
            method, unless a family is not log-concave.
    """

    def __init__(
        self,
        components: Component | Sum | Sequence[Component],
        family: Family | Sequence[Family] | None = None,
        approximation: str | None = None,
    ) -> None:
        self.components = _drop_intercepts(_to_components(components))
        self.family = _to_family(Gaussian() if family is None else family)
        self.approximation = _to_approximation(approximation)

    def state_space(self, y: Series) -> "StateSpace":
        """Return the same model written by its matrices, for data shaped like `y`."""
        return state_space(self, y)

    def with_params(self, params: Mapping[str, Numbers], y: Series | None = None) -> Self:
        """Return the model with values for its unknowns, which are named as in `Fit.params`.

        Args:
            params: Numbers, lists or arrays. Unknowns that are not named stay unknown.
            y: The data, or anything with their columns. It is needed if `series=` uses names.
        """
        return with_params(self, params, y)

    def __repr__(self) -> str:
        components = "\n    + ".join(map(repr, self.components))
        family = list(self.family) if isinstance(self.family, tuple) else self.family
        arguments = [components, f"family={family!r}"]
        if self.approximation is not None:
            arguments.append(f"approximation={self.approximation!r}")
        lines = "".join(f"    {argument},\n" for argument in arguments)
        return f"Model(\n{lines})"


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
        diffuse: Whether the states start diffuse: a bool, or one for each state. By default, all
            do if `P1` is left out, and none does if it is given.
        c: (m,) state intercept.
        d: (p,) signal intercept.
        family: The distribution of the observations, or a list with one for each series.
        state_names: One name for each state.
        approximation: `"laplace"` or `"ep"`, for a model that is not Gaussian. See `Model`.
    """

    def __post_init__(self) -> None:
        if (self.H is None) == (self.family is None):
            raise ValueError(
                "StateSpace needs exactly one of H (for Gaussian observations) and family."
            )
        self._set(
            a1=to_mean(self.a1),
            P1=to_covariance(self.P1),
            family=None if self.family is None else _to_family(self.family),
            approximation=_to_approximation(self.approximation),
        )
        read_matrices(self, "ZTQRHcd")
        m = matrix_sizes(self)["m"]
        # Equinox applies the fields' converters only after this method.
        by_state = {"diffuse": to_diffuse(self.diffuse), "state_names": to_names(self.state_names)}
        for field, value in by_state.items():
            if isinstance(value, tuple) and len(value) != m:
                raise ValueError(f"{field} has {len(value)} entries, but T has {m} states.")

    def __check_init__(self) -> None:
        """Warn of a P1 that has no effect. Equinox calls this after construction."""
        # A known P1 with a flag for each state is the general form, in which all may be set.
        is_general_form = isinstance(self.diffuse, tuple) and hasattr(self.P1, "dtype")
        if not is_general_form:
            warn_of_unused_prior("P1", self.P1, self.diffuse)

    state_space = Model.state_space
    with_params = Model.with_params


AnyModel = Model | StateSpace


def _to_components(components: Component | Sum | Sequence[Component]) -> list[Component]:
    """Flatten sums and lists of components, and check that their names are distinct."""
    terms = components if isinstance(components, list | tuple) else [components]
    parts: list[Component] = []
    for term in terms:
        parts += term.components if isinstance(term, Sum) else [cast(Component, term)]
    if not parts or not all(isinstance(part, Component) for part in parts):
        raise TypeError(
            f"components must be components joined by +, such as Trend() + Seasonal(12), "
            f"but is {components!r}."
        )
    names = [part.name for part in parts if part.name is not None]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"Two components have the name {name!r}. Rename one.")
    return parts


def _to_family(family: Family | Sequence[Family]) -> Family | tuple[Family, ...]:
    """Check `family`, and convert a list with one for each series to a tuple."""
    if isinstance(family, Family):
        return family
    if isinstance(family, list | tuple) and family and all(isinstance(f, Family) for f in family):
        return tuple(family)
    raise TypeError(
        f"family must be a family such as Poisson(), or a list of them, but is {family!r}."
    )


def _to_approximation(name: str | None) -> str | None:
    if name is not None:
        choose("approximation", name, ("laplace", "ep"))
    return name


def _drop_intercepts(parts: Sequence[Component]) -> tuple[Component, ...]:
    """Remove the intercept from each formula whose series already have a diffuse level.

    The data could not tell the two apart. The level may be an earlier formula's intercept.
    """
    # The series of each component that has a level. None stands for all series.
    levels = [x.series for x in parts if x._has_level() and not isinstance(x, Regression)]
    components = list(parts)
    for i, part in enumerate(parts):
        if not (isinstance(part, Regression) and part._has_level()):
            continue
        covered = {series for chosen in levels for series in chosen or ()}
        if None in levels or (part.series and set(part.series) <= covered):
            components[i] = part._without_intercept()
        else:
            levels.append(part.series)
    return tuple(components)


def from_matrices(matrices: Matrices, **fields: object) -> StateSpace:
    """Make a `StateSpace` from assembled matrices, without running its constructor's checks."""
    defaults = {
        "family": None,
        "state_names": None,
        "approximation": None,
        "_pattern": None,
        "_labels": Labels(),
    }
    return replace(object.__new__(StateSpace), **(defaults | matrices | fields))


@jit
def _matrices(model: Form, y: Tensor) -> tuple[Matrices, Layout]:
    assembled = assemble(model, y, with_baseline=False)
    return matrices_of(assembled.system, assembled.nan_loadings), assembled.layout


def state_space(model: AnyModel, y: Series) -> StateSpace:
    """Assemble a model for data shaped like y, and return its matrices as a `StateSpace`."""
    bound = bind(model, y)
    check_states(measure(bound.model, bound.y), "state_space")
    matrices, layout = _matrices(bound.model, bound.y)
    names = name_states(bound.source, layout, bound.labels).states
    by_matrices = from_matrices(matrices, state_names=names, approximation=model.approximation)
    # The matrix H describes only Gaussian observations that are not transformed.
    if not is_gaussian(model) or has_boxcox(model.family):
        by_matrices = replace(by_matrices, H=None, family=bound.model.family)
    return with_sorted_index(by_matrices, bound.p, bound.labels)
