"""Dynamic factors."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._inputs.arrays import to_count
from .._inputs.checks import check_finite
from .._unknowns.free import Free, PartlyFree, Unknown, is_unknown, to_parameter
from .._unknowns.part import Param
from .._unknowns.roles import DataScale, Kind, Role, given_shape
from .component import Block, Component, Stationary
from .factor_starts import FactorStarts, factor_starts
from .var_states import lag_names, read_coefficients, transition


class Factors(Component):
    """Common factors, whose disturbances are independent and have variance 1.

    The factors have mean 0, so centre the series, or add a level for each.

    Attributes:
        count: How many factors.
        order: The number of lags in their vector autoregression.
        loadings: `(p, count)`. Left out, they are estimated, and identified so: series i has no
            loading on the factors after the i-th, and a positive one on that. A list can mix
            numbers and `Free()`, and then no convention is imposed.
        stationary: If false, the factors are random walks, and start diffuse.
        coefficients: Those of the autoregression, as in `VAR`. Estimated if left out.
    """

    count: int = eqx.field(static=True)
    order: int = eqx.field(static=True, default=1)
    loadings: Param = eqx.field(default=None)
    stationary: bool = eqx.field(static=True, default=True)
    coefficients: Param = eqx.field(default=None)
    _joint: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._remember_order(self.loadings)
        count, order = (
            to_count(self.count, "Factors' count", 1),
            to_count(self.order, "Factors' order", 1),
        )
        loadings = (
            Free() if self.loadings is None else to_parameter(self.loadings, "Factors' loadings")
        )
        shape = given_shape(loadings)
        fits = shape[1:] == (count,) or (count == len(shape) == 1)
        if not (fits or (isinstance(loadings, Free) and not shape)):
            raise ValueError(
                f"Factors' loadings have shape {shape}, but need (p, {count}): a row a series."
            )
        check_finite(loadings, "Factors' loadings")
        self._set(
            count=count,
            order=order,
            loadings=loadings,
            stationary=bool(self.stationary),
            common=False,
        )
        if self.stationary:
            steady = self.diffuse is not True and (
                self.P1 is None or isinstance(self.P1, Stationary)
            )
            self._set(
                coefficients=read_coefficients(self.coefficients, order, count, "Factors", steady)
            )
        elif order > 1 or self.coefficients is not None:
            raise ValueError(
                "With stationary=False the factors are random walks. Drop order= and coefficients=."
            )

    def block(self) -> Block:
        """The matrices for all its series."""
        k, eye = self.count, np.eye(self.count)
        T, pattern = transition(self.coefficients, self.order, k) if self.stationary else (eye, eye)
        loadings = jnp.reshape(self.loadings, (-1, k)) if self.loadings.ndim else eye[:1]
        return Block(
            Z=jnp.pad(loadings, ((0, 0), (0, len(T) - k))),
            T=T,
            R=np.eye(len(T), k),
            pattern=pattern,
            stationary=self.stationary,
            state_names=lag_names([f".{i + 1}" for i in range(k)], self.order),
        )

    def _width(self) -> int | None:
        return next(iter(given_shape(self.loadings)), None)

    def _initial_estimates(self, scale: DataScale) -> FactorStarts | None:
        if not is_unknown(self.loadings):
            return None
        return factor_starts(scale, self.count, self.order, self.stationary)

    def _may_flip(self) -> bool:
        """Whether any factor's sign can change with no effect on the likelihood."""
        unknowns = [self.loadings, *[self.coefficients] * self.stationary]
        plain = all(
            isinstance(x, Free) and x.lower is x.upper is x.affine is None for x in unknowns
        )
        return plain and self.a1 is self.P1 is None

    def _own_role(self, field: str, entry: int | None, unknown: Unknown, width: int) -> Role:
        if self.count > width:
            raise ValueError(
                f"{self.count} factors cannot be estimated from {width} series. Use fewer."
            )
        whole = (width, self.count) if field == "loadings" else (self.order, self.count, self.count)
        shape = unknown.shape if isinstance(unknown, PartlyFree) else whole

        def guess(scale: DataScale) -> tuple[ArrayLike, ArrayLike]:
            found: FactorStarts | None = scale.initial_estimates
            if found is not None and field == "loadings":
                return found.loadings.reshape(shape), found.units.reshape(shape)
            if found is not None and isinstance(self.loadings, Free) and isinstance(unknown, Free):
                return found.coefficients, 1.0
            return np.pad(
                np.eye(self.count)[None] / 2, ((0, self.order - 1), (0, 0), (0, 0))
            ).reshape(shape), 1.0

        kind: Kind = (
            "loadings" if field == "loadings" else "real" if self.diffuse is True else "var"
        )
        return Role(field, kind, guess, shape, spans="nothing")
