"""Vector autoregressions."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.linalg import diagonal
from .._inputs.arrays import to_count
from .._unknowns.free import FreeCovariance, PartlyFree, Unknown
from .._unknowns.part import Param
from .._unknowns.roles import DataScale, Kind, Role
from .component import Block, BlockSizes
from .var_states import (
    lag_names,
    read_coefficients,
    starts_stationary,
    transition,
    variable_count,
    yule_walker,
)
from .variances import WithVariance

# An error variance starts at no less than this fraction of the data's spread.
_LEAST_VARIANCE_SHARE = 0.01


class VAR(WithVariance):
    """A stationary vector autoregression, in which each series depends on the past of all.

    The process is x[t] = coefficients[0] x[t-1] + ... + e[t]. It has no constant, so add
    `Regression({"mean": 1})` if you need one. For a pure VAR model, pass `Gaussian(variance=0)`.

    Attributes:
        order: The number of lags.
        coefficients: An array `(order, p, p)` with a row for each equation, or `(p, p)` for one
            lag. If left out, they are estimated and kept stationary. A list can mix numbers and
            `Free()`.
        variance: The variance of e: a number, a value for each series, or a covariance matrix.
            The default is `FreeCovariance()`.
    """

    order: int = eqx.field(static=True, default=1)
    coefficients: Param = eqx.field(default=None)
    variance: Param = eqx.field(default=None)
    _variance_by_state: ClassVar[bool] = True
    _is_multivariate: ClassVar[bool] = True
    _sized_by: ClassVar[str] = "order times the number of series"

    def __post_init__(self) -> None:
        self._convert_keywords()
        self._record_series_labels(self.coefficients, self.variance)
        if self.common:
            raise ValueError("A VAR has a state for each series. For common ones, use Factors.")
        order = to_count(self.order, "VAR's order", 1)
        coefficients = read_coefficients(
            self.coefficients,
            order=order,
            size=None,
            title="VAR",
            stationary=starts_stationary(self),
        )
        variance = self._read_variance(FreeCovariance() if self.variance is None else self.variance)
        self._set(order=order, coefficients=coefficients, variance=variance)

    def block(self) -> Block:
        """Return the system matrices for all the component's series together."""
        k = variable_count(self.coefficients) or 1
        T, pattern = transition(self.coefficients, self.order, k)
        Z = np.eye(k, len(T))
        return Block(
            Z=Z,
            T=T,
            R=Z.T,
            pattern=pattern,
            variance=self.variance,
            stationary=True,
            state_names=lag_names(["."] * k, self.order),
        )

    def _implied_width(self) -> int | None:
        return variable_count(self.coefficients)

    def _block_sizes(self, width: int) -> BlockSizes:
        k = variable_count(self.coefficients) or width
        return BlockSizes(states=self.order * k, disturbances=k, stationary=self.order * k)

    def _constant_sizes(self, width: int) -> tuple[int, ...]:
        return self._state_set_count(width), width

    def _parameter_role(self, field: str, entry: int | None, unknown: Unknown, width: int) -> Role:
        # The constructor does not know the number of series, and a fit soon allocates by it.
        self._check_state_count(self.order * width)
        if field == "variance":
            return Role(field, "variance", self._guess_variances, shape=(width,))
        shape = unknown.shape if isinstance(unknown, PartlyFree) else (self.order, width, width)

        def guess(scale: DataScale) -> tuple[Array, Array]:
            start, variances = _starting_values(scale, self.order)
            unit = jnp.sqrt(variances[:, None] / variances[None])[None]
            if isinstance(unknown, PartlyFree):
                # Stationary estimates may not stay so when known entries replace some of them.
                start = 0 * start
            return start.reshape(shape), jnp.broadcast_to(unit, start.shape).reshape(shape)

        kind: Kind = "var" if starts_stationary(self) else "real"
        return Role(field, kind, guess, shape=shape, spans="nothing")

    def _guess_variances(self, scale: DataScale) -> tuple[Array, Array]:
        """Return the start and the typical size of each series' error variance."""
        _, variances = _starting_values(scale, self.order)
        return variances, variances


def _starting_values(
    scale: DataScale, order: int
) -> tuple[Float[Array, "order p p"], Float[Array, " p"]]:
    """Return Yule-Walker estimates of the coefficients and of each series' error variance."""
    size = jnp.sqrt(scale.spread)
    estimates = yule_walker(scale.signal / size[None], order)
    counts = jnp.maximum(jnp.sum(scale.seen, axis=0), 1)
    # Padding with zeros inflates the errors of a persistent series, so they are capped at those
    # of a random walk.
    shares = jnp.clip(diagonal(estimates.residual_products) / counts, _LEAST_VARIANCE_SHARE, 1)
    coefficients = estimates.coefficients * (size[:, None] / size[None])[None]
    return coefficients, shares * scale.spread
