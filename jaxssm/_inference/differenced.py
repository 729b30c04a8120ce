"""A regression with ARIMA errors and no gaps has the likelihood of its differences.

The states that undo the differences map to the first observations with a determinant of 1, so no
constant is lost. Gaps before the first observation and after the last do not count.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.linalg import epsilon
from .._base.status import Status, first_failure, status_if_not
from .._components.arima import ARIMA
from .._components.regression import Regression
from .._families.gaussian import Gaussian, has_boxcox
from .._inputs.series import as_columns
from .._jax.trees import Tensor, array_module, is_traced, numpy_unless_traced
from .._kalman.arma import arma_loglik
from .._model.forms import ByComponents, Form
from .._model.zero_variances import has_no_variance
from .._unknowns.free import PerSeries
from .._unknowns.partials import to_partial
from .approximations import Exact, Method
from .evaluation import Evaluation, blank_evaluation, loglik_or_nan


class _Differences(NamedTuple):
    """The regressors with y after them, from the first observation on, and 0 after the last.

    Attributes:
        levels: Before differencing.
        changes: After it.
        observed: How many rows of `changes` are observed.
    """

    levels: Float[Array, "n columns"]
    changes: Float[Array, "rows columns"]
    observed: Int[Array, ""]


class ArimaRegression(NamedTuple):
    """The parts of such a model. Profiled regressions come last."""

    arima: ARIMA
    regressions: list[Regression]
    y: Float[Tensor, "n 1"]

    @classmethod
    def of(cls, model: Form, y: Tensor) -> "ArimaRegression":
        """Take apart a model that has one ARIMA component, and otherwise only regressions."""
        components = cast(ByComponents, model).components
        (arima,) = (part for part in components if type(part) is ARIMA)
        regressions = [part for part in components if type(part) is Regression]
        return cls(arima, sorted(regressions, key=lambda part: part.profile), as_columns(y))

    @property
    def designs(self) -> list[Tensor]:
        """The matrix of regressors of each regression."""
        return [part._designs()[0] for part in self.regressions]

    @property
    def integrated(self) -> tuple[bool, ...]:
        """For each regressor, whether its coefficient is integrated out and not profiled."""
        pairs = zip(self.regressions, self.designs, strict=True)
        return tuple(not part.profile for part, design in pairs for _ in range(design.shape[-1]))

    @property
    def fewest_observations(self) -> int:
        """The fewest observations that leave a residual."""
        lost = sum(self.arima._differences()) + max(self.arima._ar_lags(), default=0)
        return lost + len(self.integrated) + 1

    @property
    def has_traced_data(self) -> bool:
        """Whether y or a regressor is known only at run time."""
        return is_traced((self.y, [part.x for part in self.regressions]))

    def _differences(self) -> _Differences:
        designs = self.designs
        xp = numpy_unless_traced(self.y, designs)
        y = xp.asarray(self.y)
        designs = [xp.broadcast_to(xp.asarray(x), (len(y), x.shape[-1])) for x in designs]
        seen = ~xp.isnan(y)
        levels = xp.roll(xp.where(seen, xp.hstack([*designs, y]), 0), -xp.argmax(seen), axis=0)
        changes = levels
        count = xp.sum(seen, dtype=np.int32)
        for lag in self.arima._differences():
            changes = changes[lag:] - changes[:-lag]
            count = count - lag
        is_observed = xp.arange(len(changes))[:, None] < count
        return _Differences(levels, xp.where(is_observed, changes, 0), count)

    def can_be_differenced(self) -> Bool[Array, ""]:
        """Return whether the data have no gap, determine each coefficient and leave a residual."""
        with np.errstate(all="ignore"):
            levels, changes, _ = self._differences()
            xp = array_module(levels)
            seen = ~xp.isnan(xp.asarray(self.y)[:, 0])
            runs = xp.sum(seen[1:] & ~seen[:-1]) + seen[0]
            if self.regressions:
                pivots = abs(xp.diagonal(xp.linalg.qr(changes, "r")))
            else:
                pivots = xp.linalg.norm(changes, axis=0)
            independent = pivots > epsilon(levels) ** 0.6 * xp.linalg.norm(levels, axis=0)
            return (runs == 1) & (xp.sum(seen) >= self.fewest_observations) & xp.all(independent)

    def has_valid_coefficients(self) -> Bool[Array, ""]:
        """Return whether the AR polynomials are stationary, and the MA coefficients finite."""
        xp = numpy_unless_traced(self.arima)
        valid = xp.all(xp.isfinite(self.arima._expanded_coefficients()[1]))
        for coefficients in map(self.arima._coefficients, ("ar", "seasonal_ar")):
            if coefficients is not None:
                with np.errstate(all="ignore"):
                    valid &= xp.all(abs(to_partial(coefficients)) < 1)
        return valid

    def evaluate(self) -> Evaluation:
        """Compute the likelihood of data that `can_be_differenced`."""
        arima = self.arima
        dtype = self.y.dtype
        _, changes, count = self._differences()
        ar, ma = (jnp.asarray(x, dtype) for x in arima._expanded_coefficients())
        variance = jnp.asarray(arima.variance, dtype).reshape(())
        arrays = ar, ma, variance, jnp.asarray(changes)
        value = arma_loglik(arima._ar_lags(), self.integrated, jnp.asarray(count), arrays)

        valid = self.has_valid_coefficients() & (variance >= 0) & (variance < jnp.inf)
        status = first_failure(
            status_if_not(valid, Status.INVALID_MODEL),
            status_if_not(variance > 0, Status.IMPOSSIBLE_DATA),
            status_if_not(jnp.isfinite(value), Status.OVERFLOW),
        )
        regressors = len(self.integrated)
        return blank_evaluation(jnp.asarray(self.y), Method(Exact()))._replace(
            value=loglik_or_nan(value, status),
            status=status,
            residual_dof=jnp.int32(count - regressors),
            rank=jnp.int32(regressors + sum(arima._differences())),
        )


def is_arima_regression(model: Form, y: Tensor) -> bool:
    """Return whether a bound model is one ARIMA process with fixed regressors and no noise."""
    components = getattr(model, "components", ())
    others = [part for part in components if type(part) is not ARIMA]
    if len(components) - len(others) != 1 or as_columns(y).shape[1] > 1:
        return False
    if not all(type(part) is Regression and has_no_variance(part) for part in others):
        return False
    if any(part._prior_covariance() is not None or part.diffuse is not None for part in components):
        return False
    family = model.family
    if not (isinstance(family, Gaussian) and has_no_variance(family)) or has_boxcox(family):
        return False
    regression = ArimaRegression.of(model, y)
    arima = regression.arima
    return (
        arima.stationary
        and arima.a1 is None
        and getattr(arima.variance, "size", 1) == 1
        and not any(isinstance(value, PerSeries) for value in vars(arima).values())
        and all(len(part._designs()) == 1 for part in others)
        and len(y) >= regression.fewest_observations
    )
