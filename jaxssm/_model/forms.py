"""Declare the fields of the two forms of a model: by components, and by matrices.

Binding and assembly need only these fields. The public classes in `models.py` add constructors,
and methods that depend on binding and assembly in turn.
"""

from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import equinox as eqx
import numpy as np

from .._components.component import Component, Prior
from .._components.keywords import Flags, to_diffuse
from .._components.matrices import HoldsMatrices, to_names
from .._components.matrix_roles import matrix_role
from .._families.family import Family
from .._families.gaussian import Gaussian
from .._jax.trees import Restorable
from .._unknowns.free import Unknown
from .._unknowns.part import Converted, Param
from .._unknowns.roles import Role


class ByComponents(Restorable):
    """The abstract base of `Model`, which documents these fields."""

    components: tuple[Component, ...]
    family: Family | tuple[Family, ...]
    approximation: str | None = eqx.field(static=True, default=None)


class ByMatrices(HoldsMatrices):
    """The abstract base of `StateSpace`, which documents the public fields.

    Attributes:
        _maximised: The positions of the diffuse states that the likelihood is maximised over.
            They come from a `Regression` with `profile=True`, through `Model.state_space`.
    """

    Z: Param
    T: Param
    Q: Param = eqx.field(default=None)
    R: Param = eqx.field(default=None)
    H: Param = eqx.field(default=None)
    a1: Param = eqx.field(default=None)
    P1: Prior = None
    diffuse: Converted[Flags, bool | tuple[bool, ...] | None] = eqx.field(
        static=True, default=None, converter=to_diffuse
    )
    c: Param = eqx.field(default=None)
    d: Param = eqx.field(default=None)
    family: Converted[Family | Sequence[Family] | None, Family | tuple[Family, ...] | None] = (
        eqx.field(default=None)
    )
    state_names: str | Sequence[str] | None = eqx.field(
        static=True, default=None, converter=to_names
    )
    approximation: str | None = eqx.field(static=True, default=None)
    _maximised: tuple[int, ...] = eqx.field(static=True, default=(), kw_only=True, repr=False)

    # Assembly treats such a model as one component that is common to all series. So the rest of
    # this class answers what assembly asks of a `Component`.
    _variance_by_state = False
    _sized_by = "matrix T"

    def _state_set_count(self, width: int) -> int:
        return 1

    def _prior_covariance(self) -> Prior:
        return self.P1

    def _profiled_states(self, m: int) -> np.ndarray:
        return np.isin(np.arange(m), self._maximised)

    def _role(self, field: str, entry: int | None, unknown: Unknown, width: int) -> Role:
        return matrix_role(self, field, unknown, width, 1)


Form: TypeAlias = ByComponents | ByMatrices
SomeForm = TypeVar("SomeForm", bound=Form)


def families_of(model: Form) -> tuple[Family, ...]:
    """Return the families of a model. One that is written with a matrix H has none."""
    if model.family is None:
        return ()
    return model.family if isinstance(model.family, tuple) else (model.family,)


def is_gaussian(model: Form) -> bool:
    """Return whether every series of a model is Gaussian."""
    return all(isinstance(family, Gaussian) for family in families_of(model))
