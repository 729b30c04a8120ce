"""Dynamic factor models."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._inputs.arrays import to_count
from .._inputs.checks import check_finite
from .._jax.trees import Tensor
from .._unknowns.free import (
    Free,
    PartlyFree,
    StoredValue,
    Unknown,
    Value,
    is_unknown,
    known_entries,
    to_flag,
    to_parameter,
)
from .._unknowns.part import Param
from .._unknowns.roles import DataScale, Kind, Role, given_shape
from .component import Block, BlockSizes, Component
from .factor_starts import FactorStarts, factor_starts
from .var_states import lag_names, read_coefficients, starts_stationary, transition

# Where principal components give no start, each factor starts as an AR(1) with this coefficient.
_DEFAULT_PERSISTENCE = 0.5


class Factors(Component):
    """A few common factors that drive many series, and follow a vector autoregression.

    The factors' disturbances are independent and have variance 1. The factors have mean 0, so
    centre the series, or add a level for each.

    Attributes:
        count: The number of factors.
        order: The number of lags in their autoregression.
        loadings: An array `(p, count)`. If left out, the loadings are estimated. To identify
            them, series i has a positive loading on factor i, and none on later factors. A list
            can mix numbers and `Free()`, and then no such convention is imposed.
        stationary: Whether the factors are stationary. If not, they are random walks that start
            diffuse.
        coefficients: The coefficients of the autoregression, in the same form as for `VAR`. They
            are estimated if left out.
    """

    count: int = eqx.field(static=True)
    order: int = eqx.field(static=True, default=1)
    loadings: Param = eqx.field(default=None)
    stationary: bool = eqx.field(static=True, default=True)
    coefficients: Param = eqx.field(default=None)
    _is_multivariate: ClassVar[bool] = True
    _sized_by: ClassVar[str] = "count times its order"

    def __post_init__(self) -> None:
        self._convert_keywords()
        self._record_series_labels(self.loadings)
        count = to_count(self.count, "Factors' count", 1)
        order = to_count(self.order, "Factors' order", 1)
        self._check_state_count(count * order)
        self._set(
            count=count,
            order=order,
            loadings=_read_loadings(self.loadings, count),
            stationary=to_flag(self.stationary, "Factors' stationary"),
            common=False,
        )
        if self.stationary:
            coefficients = read_coefficients(
                self.coefficients,
                order=order,
                size=count,
                title="Factors",
                stationary=starts_stationary(self),
            )
            self._set(coefficients=coefficients)
        elif order > 1 or self.coefficients is not None:
            raise ValueError(
                "With stationary=False the factors are random walks. Drop order= and coefficients=."
            )

    def block(self) -> Block:
        """Return the system matrices for all the component's series together."""
        k = self.count
        T: Tensor
        if self.stationary:
            T, pattern = transition(self.coefficients, self.order, k)
        else:
            T = pattern = np.eye(k)
        # A number stands in for unknown loadings when only the block's structure is wanted.
        loadings = np.eye(1, k) if self.loadings.ndim == 0 else jnp.reshape(self.loadings, (-1, k))
        return Block(
            Z=jnp.pad(loadings, ((0, 0), (0, len(T) - k))),
            T=T,
            R=np.eye(len(T), k),
            pattern=pattern,
            stationary=self.stationary,
            state_names=lag_names([f".{i + 1}" for i in range(k)], self.order),
        )

    def _block_sizes(self, width: int) -> BlockSizes:
        m = self.count * self.order
        return BlockSizes(states=m, disturbances=self.count, stationary=m if self.stationary else 0)

    def _implied_width(self) -> int | None:
        shape = given_shape(self.loadings)
        return shape[0] if shape else None

    def _initial_estimates(self, scale: DataScale) -> FactorStarts | None:
        if not is_unknown(self.loadings):
            return None
        return factor_starts(scale, self.count, self.order, self.stationary)

    def _can_flip_signs(self) -> bool:
        """Return whether a fit can reverse any factor's sign without changing the likelihood."""
        if self.a1 is not None or self.P1 is not None:
            return False
        if self.stationary and not _is_unconstrained(self.coefficients):
            return False
        return _is_unconstrained(self.loadings)

    def _parameter_role(self, field: str, entry: int | None, unknown: Unknown, width: int) -> Role:
        if self.count > width:
            raise ValueError(
                f"{self.count} factors cannot be estimated from {width} series. Use fewer."
            )
        kind: Kind
        full_shape: tuple[int, ...]
        if field == "loadings":
            kind = "loadings"
            full_shape = (width, self.count)
        else:
            kind = "real" if self.diffuse is True else "var"
            full_shape = (self.order, self.count, self.count)
        shape = unknown.shape if isinstance(unknown, PartlyFree) else full_shape

        def guess(scale: DataScale) -> tuple[ArrayLike, ArrayLike]:
            estimates: FactorStarts | None = scale.initial_estimates
            if estimates is not None:
                if field == "loadings":
                    return estimates.loadings.reshape(shape), estimates.units.reshape(shape)
                # The estimated coefficients hold only for factors identified by the convention.
                if isinstance(self.loadings, Free) and isinstance(unknown, Free):
                    return estimates.coefficients, 1.0
            coefficients = np.zeros((self.order, self.count, self.count))
            coefficients[0] = _DEFAULT_PERSISTENCE * np.eye(self.count)
            return coefficients.reshape(shape), 1.0

        return Role(field, kind, guess, shape=shape, spans="nothing")


def _read_loadings(value: Value, count: int) -> StoredValue:
    """Convert and check `loadings`. For one factor, they may be a vector."""
    name = "Factors' loadings"
    loadings = Free() if value is None else to_parameter(value, name)
    shape = given_shape(loadings)
    is_matrix = len(shape) == 2 and shape[1] == count
    is_single_column = len(shape) == 1 and count == 1
    takes_any_shape = isinstance(loadings, Free) and not shape
    if not (is_matrix or is_single_column or takes_any_shape):
        raise ValueError(f"{name} have shape {shape}, but need (p, {count}): a row a series.")
    check_finite(known_entries(loadings), name)
    return loadings


def _is_unconstrained(value: object) -> bool:
    """Return whether `value` is a `Free` that has no bounds, and is not scaled or shifted."""
    if not isinstance(value, Free):
        return False
    return value.lower is None and value.upper is None and value.affine is None
