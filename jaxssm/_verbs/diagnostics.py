"""`diagnose`: tests on the one-step residuals, and the likely outliers and breaks."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from .._base.labels import Labels
from .._base.status import settle
from .._model.binding import Bound, bind
from .._model.models import AnyModel
from .._model.values import is_traced, to_count
from .._nongaussian.laplace import Method
from .common import is_gaussian, labels_of, read_key
from .residuals import compute


class Test(NamedTuple):
    """A statistic and its p-value: numbers for one series, or arrays with one a series."""

    statistic: Any
    pvalue: Any


class Event(NamedTuple):
    """A large auxiliary residual: when, in which series or disturbance, and its t statistic."""

    time: Any
    name: str
    statistic: float


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Diagnostics:
    """Checks of a model against its data. A test with too few residuals is NaN.

    Attributes:
        residuals: The standardised one-step residuals that were tested, like y.
        lags: How many autocorrelations the first test used.
        serial_correlation: Ljung and Box's test, from the pairs that are both observed.
        normality: Jarque and Bera's test.
        heteroscedasticity: The mean square of the last third of the residuals over that of the
            first, with a two-sided p-value.
        outliers: The observations with large auxiliary residuals, largest first.
        breaks: Likewise for the disturbances, each dated by the first time point it moves.
            Of a run of neighbours, only the largest is listed.
    """

    residuals: np.ndarray
    lags: int
    serial_correlation: Test
    normality: Test
    heteroscedasticity: Test
    outliers: tuple[Event, ...]
    breaks: tuple[Event, ...]
    _labels: Labels

    def to_frame(self) -> Any:
        """The tests as a pandas data frame."""
        from .._presentation.frames import diagnostics_frame

        return diagnostics_frame(self)

    def plot(self) -> Any:
        """The residuals, their normal quantiles, and their auto- and cross-correlations."""
        from .._presentation.plots import plot_diagnostics

        return plot_diagnostics(self)

    def __repr__(self) -> str:
        from .._presentation.summary import summarize_diagnostics

        return str(summarize_diagnostics(self))

    def _repr_html_(self) -> str:
        from .._presentation.summary import summarize_diagnostics

        return summarize_diagnostics(self)._repr_html_()


def diagnose(
    model: AnyModel,
    y: Any,
    *,
    lags: int | None = None,
    threshold: float = 3.0,
    key: PRNGKeyArray | None = None,
) -> Diagnostics:
    """Test a model's residuals, and look for outliers and breaks. It cannot be traced.

    Args:
        model: A model without unknowns.
        y: `(n,)` or `(n, p)`, with NaN where it is missing.
        lags: How many autocorrelations to test. By default 10, or a fifth of the residuals.
        threshold: List the auxiliary residuals larger than this.
        key: For a non-Gaussian model, test randomised quantile residuals, which are normal if
            the model is right. Without a key it gets recursive residuals, which are not.
    """
    if is_traced((model, y)):
        raise TypeError("diagnose cannot be traced. Under jit or vmap, use residuals.")
    bound = bind(model, y)
    key = None if key is None or is_gaussian(model) else read_key(key, "diagnose")
    errors, labels = _residuals(bound, "recursive" if key is None else "quantile", key)
    most = int(np.isfinite(errors).sum(axis=0).max())
    lags = max(min(10, most // 5), 1) if lags is None else to_count(lags, "lags", 1)
    tests = np.array([_tests(column, lags) for column in errors.T]).transpose(1, 2, 0)
    single, times = (
        labels["single"],
        labels["index"] if labels["index"] is not None else range(len(errors)),
    )
    outliers = _events(
        _residuals(bound, "observation")[0], times, labels["series_names"], threshold
    )
    breaks = _events(
        _peaks(_residuals(bound, "state")[0][:-1]), times[1:], labels["disturbances"], threshold
    )
    serial, normal, even = (Test(*(map(float, test[:, 0]) if single else test)) for test in tests)
    return Diagnostics(
        errors[:, 0] if single else errors, lags, serial, normal, even, outliers, breaks, labels
    )


def _residuals(bound: Bound, kind: str, key: Any = None) -> tuple[np.ndarray, Labels]:
    values, status, layout = compute(bound.model, bound.y, kind, "marginal", Method(), key)
    settle(status, True)
    return np.asarray(values, float).reshape(len(bound.y), -1), labels_of(bound, layout)


def correlations(a: np.ndarray, b: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """The correlation of a[t] with b[t - k] for k = 0 to `lags`, and the number of pairs."""

    def centred(x: np.ndarray) -> np.ndarray:
        seen = np.isfinite(x)
        x = np.where(seen, x - x[seen].sum() / max(seen.sum(), 1), 0)
        return x / (np.sqrt(np.sum(x**2)) or np.nan)

    def lagged(x: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.array([np.sum(x[k:] * z[: max(len(z) - k, 0)]) for k in range(lags + 1)])

    return lagged(centred(a), centred(b)), lagged(np.isfinite(a), np.isfinite(b))


def _tests(errors: np.ndarray, lags: int) -> list[tuple[float, float]]:
    from scipy import special

    seen = errors[np.isfinite(errors)]
    n, third = len(seen), round(len(seen) / 3)
    if n < 5 or np.ptp(seen) == 0:
        return [(np.nan, np.nan)] * 3
    r, pairs = (x[1:] for x in correlations(errors, errors, lags))
    box = n * (n + 2) * np.sum(r[pairs > 0] ** 2 / pairs[pairs > 0])
    z = (seen - seen.mean()) / seen.std()
    bera = n / 6 * (np.mean(z**3) ** 2 + (np.mean(z**4) - 3) ** 2 / 4)
    ratio = np.sum(seen[-third:] ** 2) / (np.sum(seen[:third] ** 2) or np.nan)
    tail = min(special.fdtr(third, third, ratio), special.fdtrc(third, third, ratio))
    return [
        (box, special.chdtrc(np.sum(pairs > 0) or np.nan, box)),
        (bera, special.chdtrc(2, bera)),
        (ratio, 2 * tail),
    ]


def _peaks(scores: np.ndarray) -> np.ndarray:
    size = np.pad(np.nan_to_num(abs(scores)), ((1, 1), (0, 0)))
    return np.where(
        (size[1:-1] >= size[:-2] * (1 - 1e-9)) & (size[1:-1] > size[2:] * (1 + 1e-9)), scores, 0
    )


def _events(scores: np.ndarray, times: Any, names: Any, threshold: float) -> tuple[Event, ...]:
    found = [
        Event(times[t], names[j], float(scores[t, j]))
        for t, j in np.argwhere(abs(scores) > threshold)
    ]
    return tuple(sorted(found, key=lambda event: -abs(event.statistic)))
