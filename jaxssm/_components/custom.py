"""A component that is given by its matrices."""

from collections.abc import Sequence

import equinox as eqx

from .._unknowns.free import Unknown
from .._unknowns.part import Param
from .._unknowns.roles import Role
from .component import Block, Component
from .matrices import HoldsMatrices, matrix_block, read_matrices, sizes, to_names
from .matrix_roles import matrix_role


class Custom(HoldsMatrices, Component):
    """Any block of states, by its matrices, which are as in `StateSpace` and can hold `Free()`.

    A Z with one row is repeated for each series, unless `common=True`. Otherwise it needs one
    row for each series that the component loads on.

    Attributes:
        Z: The loadings.
        T: The transition matrix.
        Q: The covariance of the disturbances. Its diagonal is estimated if left out.
        R: How the disturbances enter. By default, the identity.
        c: The state intercept.
        state_names: One name for each state.
    """

    Z: Param
    T: Param
    Q: Param = eqx.field(default=None)
    R: Param = eqx.field(default=None)
    c: Param = eqx.field(default=None)
    state_names: str | Sequence[str] | None = eqx.field(
        static=True, default=None, converter=lambda x: to_names(x)
    )

    def __post_init__(self) -> None:
        read_matrices(self, "ZTQRc")
        names, m = to_names(self.state_names), sizes(self)["m"]
        if names is not None and len(names) != m:
            raise ValueError(f"Custom has {m} states, but {len(names)} state_names.")

    def block(self) -> Block:
        """The matrices."""
        return matrix_block(self)

    def _copies(self, width: int) -> int:
        return 1 if self.common or sizes(self)["p"] > 1 else width

    def _role(self, field: str, entry: int | None, unknown: Unknown, width: int) -> Role:
        return matrix_role(self, field, unknown, width, self._copies(width))
