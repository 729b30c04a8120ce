"""A regression with ARIMA errors and no gaps has the likelihood of its differences.

The states that undo the differences map to the first observations with a determinant of 1, so no
constant is lost. Gaps before the first observation and after the last do not count.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.linalg import epsilon
from .._base.status import Status, first_failure, status_if_not
from .._components.arima import ARIMA
from .._components.regression import Regression
from .._families.gaussian import has_power
from .._inputs.series import as_columns
from .._jax.trees import Tensor, is_traced, module_of, namespace
from .._kalman.arma import arma_loglik
from .._model.forms import Form
from .._model.zero_variances import is_noiseless
from .._unknowns.free import PerSeries
from .._unknowns.partials import to_partial
from .evaluation import Evaluation, loglik_or_nan


class Differenced(NamedTuple):
    """The parts of such a model. Profiled regressions come last."""

    arima: ARIMA
    regressions: list[Regression]
    y: Float[Tensor, "n 1"]

    @property
    def integrated(self) -> tuple[bool, ...]:
        """For each regressor, whether it is not profiled."""
        return tuple(not x.profile for x in self.regressions for _ in range(_design(x).shape[-1]))

    @property
    def fewest(self) -> int:
        """The fewest observations that leave a residual."""
        first = sum(self.arima._differences()) + max(self.arima._lags(), default=0)
        return first + len(self.integrated) + 1

    def _columns(self) -> tuple[Array, Array, Array]:
        """The regressors and y from the first observation on, their differences and their count."""
        designs = [_design(x) for x in self.regressions]
        xp = namespace(self.y, designs)
        y = xp.asarray(self.y)
        designs = [xp.broadcast_to(xp.asarray(x), (len(y), x.shape[-1])) for x in designs]
        seen = ~xp.isnan(y)
        X = xp.roll(xp.where(seen, xp.hstack([*designs, y]), 0), -xp.argmax(seen), axis=0)
        changes, count = X, xp.sum(seen, dtype=np.int32)
        for lag in self.arima._differences():
            changes, count = changes[lag:] - changes[:-lag], count - lag
        return X, xp.where(xp.arange(len(changes))[:, None] < count, changes, 0), count

    def holds(self) -> Bool[Tensor, ""]:
        """Whether the data have no gaps, determine every coefficient and are not fitted exactly."""
        with np.errstate(all="ignore"):
            X, changes, _ = self._columns()
            xp = module_of(X)
            seen = ~xp.isnan(xp.asarray(self.y)[:, 0])
            whole = xp.sum(seen[1:] & ~seen[:-1]) + seen[0] == 1
            R = (
                xp.linalg.qr(changes, "r")
                if self.regressions
                else xp.linalg.norm(changes)[None, None]
            )
            apart = abs(xp.diagonal(R)) > epsilon(X) ** 0.6 * xp.linalg.norm(X, axis=0)
            return whole & (xp.sum(seen) >= self.fewest) & xp.all(apart)

    def known_to_hold(self) -> bool | None:
        """`holds`, unless the data are traced."""
        if is_traced((self.y, [x.x for x in self.regressions])):
            return None
        return bool(self.holds())

    def evaluate(self) -> Evaluation:
        """The likelihood, where it `holds`."""
        arima, (_, changes, count), dtype = self.arima, self._columns(), self.y.dtype
        ar, ma, variance = (jnp.asarray(x, dtype) for x in (*arima._multiplied(), arima.variance))
        arrays = ar, ma, variance.reshape(()), jnp.asarray(changes)
        value = arma_loglik(arima._lags(), self.integrated, jnp.asarray(count), arrays)
        valid = jnp.all(jnp.isfinite(ma)) & jnp.all((variance >= 0) & (variance < jnp.inf))
        for each in map(arima._coefficients, ("ar", "seasonal_ar")):
            valid &= True if each is None else jnp.all(abs(to_partial(each)) < 1)
        status = first_failure(
            status_if_not(valid, Status.INVALID_MODEL),
            status_if_not(variance > 0, Status.IMPOSSIBLE_DATA),
            status_if_not(jnp.isfinite(value), Status.OVERFLOW),
        )
        zero, k = jnp.zeros((), dtype), len(self.integrated)
        residual_dof, rank = jnp.int32(count - k), jnp.int32(k + sum(arima._differences()))
        return Evaluation(
            loglik_or_nan(value, status),
            status,
            None,
            zero,
            residual_dof,
            rank,
            zero > 0,
            zero,
            zero,
        )


def _design(part: Regression) -> Tensor:
    return part._designs()[0]


def differenced(model: Form, y: Tensor) -> Differenced | None:
    """A bound model's parts, if it is one ARIMA process with fixed regressors and no noise."""
    parts, y = getattr(model, "components", ()), as_columns(y)
    processes = [part for part in parts if type(part) is ARIMA]
    regressions = [part for part in parts if type(part) is Regression and is_noiseless(part)]
    if len(processes) != 1 or len(regressions) != len(parts) - 1 or y.shape[1] > 1:
        return None
    (arima,) = processes
    plain = all(part._prior() is None and part.diffuse is None for part in parts)
    plain &= arima.stationary and arima.a1 is None and is_noiseless(model.family)
    plain &= not has_power(model.family)
    plain &= getattr(arima.variance, "size", 1) == 1
    plain &= not any(isinstance(x, PerSeries) for x in vars(arima).values())
    plain &= all(len(x._designs()) == 1 for x in regressions)
    found = Differenced(arima, sorted(regressions, key=lambda x: x.profile), y)
    return found if plain and len(y) >= found.fewest else None
