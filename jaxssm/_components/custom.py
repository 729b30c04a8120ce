"""A component that the user writes as system matrices."""

from collections.abc import Sequence

import equinox as eqx

from .._unknowns.free import Unknown
from .._unknowns.part import Param
from .._unknowns.roles import Role
from .component import Block, BlockSizes, Component
from .matrices import HoldsMatrices, matrix_block, matrix_sizes, read_matrices, to_names
from .matrix_roles import matrix_role


class Custom(HoldsMatrices, Component):
    """A component given by its system matrices, for dynamics that no built-in one has.

    The matrices take the same forms as in `StateSpace`, and can hold `Free()`. If Z has one row,
    each series gets its own copy of the states, unless `common=True`. Otherwise Z needs a row for
    each series that the component loads on.

    Attributes:
        Z: The loadings of the signal on the states.
        T: The transition matrix.
        Q: The covariance of the disturbances. Its diagonal is estimated if it is left out.
        R: The loadings of the states on the disturbances. By default, it is the identity.
        c: The state intercept.
        state_names: A name for each state.
    """

    Z: Param
    T: Param
    Q: Param = eqx.field(default=None)
    R: Param = eqx.field(default=None)
    c: Param = eqx.field(default=None)
    state_names: str | Sequence[str] | None = eqx.field(
        static=True, default=None, converter=to_names
    )

    def __post_init__(self) -> None:
        read_matrices(self, "ZTQRc")
        # Equinox applies the field's converter only after this method.
        names = to_names(self.state_names)
        m = matrix_sizes(self)["m"]
        if names is not None and len(names) != m:
            raise ValueError(f"Custom has {m} states, but {len(names)} state_names.")

    def block(self) -> Block:
        """Return the system matrices."""
        return matrix_block(self)

    def _block_sizes(self, width: int) -> BlockSizes:
        sizes = matrix_sizes(self)
        return BlockSizes(states=sizes["m"], disturbances=sizes["k"])

    def _state_set_count(self, width: int) -> int:
        return 1 if self.common or matrix_sizes(self)["p"] > 1 else width

    def _role(self, field: str, entry: int | None, unknown: Unknown, width: int) -> Role:
        return matrix_role(self, field, unknown, width, self._state_set_count(width))
