"""Vector autoregressions."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.linalg import diagonal
from .._inputs.arrays import to_count
from .._unknowns.free import FreeCovariance, PartlyFree, Unknown
from .._unknowns.part import Param
from .._unknowns.roles import DataScale, Role
from .component import Block, Stationary
from .var_states import lag_names, read_coefficients, transition, variables, yule_walker
from .variances import WithVariance


class VAR(WithVariance):
    """A stationary vector autoregression over its series.

    x[t] = coefficients[0] x[t-1] + ... + e[t]. It has no constant: add `Regression({"mean": 1})`.
    For a pure VAR model pass `Gaussian(variance=0)`.

    Attributes:
        order: The number of lags.
        coefficients: `(order, p, p)`, with a row for each equation, or `(p, p)` for one lag. Left
            out, they are estimated and kept stationary. A list can mix numbers and `Free()`.
        variance: Of e: a number, one value a series, or a covariance. By default,
            `FreeCovariance()`.
    """

    order: int = eqx.field(static=True, default=1)
    coefficients: Param = eqx.field(default=None)
    variance: Param = eqx.field(default=None)
    _variance_by_state: ClassVar[bool] = True
    _joint: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._remember_order(self.coefficients, self.variance)
        if self.common:
            raise ValueError("A VAR has a state for each series. For common ones, use Factors.")
        order, stationary = to_count(self.order, "VAR's order", 1), self._starts_stationary()
        coefficients = read_coefficients(self.coefficients, order, None, "VAR", stationary)
        variance = FreeCovariance() if self.variance is None else self.variance
        self._set(
            order=order, coefficients=coefficients, variance=self._read_variances([variance])[0]
        )

    def _starts_stationary(self) -> bool:
        return self.diffuse is not True and (self.P1 is None or isinstance(self.P1, Stationary))

    def block(self) -> Block:
        """The matrices for all its series."""
        k = variables(self.coefficients) or 1
        T, pattern = transition(self.coefficients, self.order, k)
        Z, names = np.eye(k, len(T)), lag_names(["."] * k, self.order)
        return Block(
            Z=Z,
            T=T,
            R=Z.T,
            pattern=pattern,
            variance=self.variance,
            stationary=True,
            state_names=names,
        )

    def _width(self) -> int | None:
        return variables(self.coefficients)

    def _state_count(self, width: int) -> int:
        return self.order * width

    def _constant_sizes(self, width: int) -> tuple[int, ...]:
        return self._copies(width), width

    def _own_role(self, field: str, entry: int | None, unknown: Unknown, width: int) -> Role:
        if field == "variance":
            return Role(field, "variance", lambda s: (self._starts(s)[1],) * 2, (width,))
        shape = unknown.shape if isinstance(unknown, PartlyFree) else (self.order, width, width)

        def guess(scale: DataScale) -> tuple[Array, Array]:
            start, variances = self._starts(scale)
            unit = jnp.sqrt(variances[:, None] / variances[None])[None]
            # Some of a set of stationary coefficients need not be stationary.
            start *= not isinstance(unknown, PartlyFree)
            return start.reshape(shape), jnp.broadcast_to(unit, start.shape).reshape(shape)

        return Role(
            field, "var" if self._starts_stationary() else "real", guess, shape, spans="nothing"
        )

    def _starts(self, scale: DataScale) -> tuple[Array, Array]:
        """The coefficients, and the variance of each series' errors."""
        size = jnp.sqrt(scale.spread)
        coefficients, products = yule_walker(scale.signal / size[None], self.order)
        # Padding with zeros makes the errors of a persistent series too large.
        share = jnp.clip(diagonal(products) / jnp.maximum(jnp.sum(scale.seen, axis=0), 1), 0.01, 1)
        return coefficients * (size[:, None] / size[None])[None], share * scale.spread
