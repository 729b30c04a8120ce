"""Test the one-step residuals of a model, and list its likely outliers and breaks."""

import logging
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._base.extras import Index
from .._base.status import check_status
from .._components.regression import Regression
from .._inference.approximations import ExpectationPropagation, Method
from .._inference.arima_residuals import arima_residuals
from .._inference.execution import run
from .._inference.routes import Work
from .._inputs.arrays import to_count
from .._inputs.kinds import Series
from .._jax.trees import Key, is_traced
from .._model.assembly import Layout
from .._model.binding import BoundModel, bind
from .._model.forms import is_gaussian
from .._model.models import AnyModel
from .._model.naming import layout_of
from .diagnostics import Diagnostics, Event, Test, correlations
from .options import read_key, read_method
from .result_labels import labels_of
from .standardising import Checks, checks

# Breaks within this many time points of each other may be the same break.
_NEARBY = 2
# To be named for a break, a fixed state must beat a moving one by this much in t squared, and a
# regression coefficient by twice as much.
_HANDICAP = 4.0
# Neighbouring t statistics that differ by less than this share count as equal.
_TIE = 1e-9

_MOST_DEFAULT_LAGS = 10
_RESIDUALS_PER_LAG = 5
_FEWEST_RESIDUALS = 5


class _Tests(NamedTuple):
    """The tests on the residuals of one series."""

    serial_correlation: Test
    normality: Test
    heteroscedasticity: Test


def diagnose(
    model: AnyModel,
    y: Series,
    *,
    lags: int | None = None,
    threshold: float = 3.0,
    key: PRNGKeyArray | None = None,
    information: str = "observed",
) -> Diagnostics:
    """Test a model's residuals, and look for outliers and breaks. It cannot be traced.

    Args:
        model: A model without unknowns.
        y: `(n,)` or `(n, p)`, with NaN where it is missing.
        lags: How many autocorrelations to test. By default 10, or a fifth of the residuals.
        threshold: List the auxiliary residuals larger than this.
        key: For a non-Gaussian model, test randomised quantile residuals, which are normal if
            the model is right. Without a key it gets recursive residuals, which are not.
        information: `"observed"` or `"expected"`, for the approximating model.
    """
    if is_traced((model, y)):
        raise TypeError("diagnose cannot be traced. Under jit or vmap, use residuals.")
    bound = bind(model, y)
    key = None if key is None or is_gaussian(model) else read_key(key, "diagnose")
    method, _ = read_method(model, information=information)
    return diagnose_bound(bound, method, lags, threshold, key)


def diagnose_bound(
    bound: BoundModel,
    method: Method,
    lags: int | None = None,
    threshold: float = 3.0,
    key: Key = None,
) -> Diagnostics:
    """Run `diagnose` on a model that is already bound to its data."""
    residuals, layout = _run_checks(bound, method, key)
    check_status(cast(Array, residuals.status), True)
    labels = labels_of(bound, layout)
    single = labels.data.single

    errors = np.asarray(residuals.one_step, float)
    lags = _default_lags(errors) if lags is None else to_count(lags, "lags", 1)
    tests = [_test_series(column, lags) for column in errors.T]

    times = range(len(errors)) if labels.data.index is None else labels.data.index
    outlier_scores = np.asarray(residuals.observation, float)
    # The disturbance at t moves the state at t + 1, so the last one is beyond the data.
    break_scores = _peaks(np.asarray(residuals.state, float)[:-1])
    parts = getattr(bound.model, "components", [bound.model])
    is_coefficient = np.repeat([isinstance(x, Regression) for x in parts], layout.disturbances)
    break_scores = _without_echoes(break_scores, residuals, is_coefficient, threshold)
    return Diagnostics(
        residuals=errors[:, 0] if single else errors,
        lags=lags,
        serial_correlation=_join([test.serial_correlation for test in tests], single),
        normality=_join([test.normality for test in tests], single),
        heteroscedasticity=_join([test.heteroscedasticity for test in tests], single),
        outliers=_events(outlier_scores, times, labels.series_names, threshold),
        breaks=_events(break_scores, times[1:], labels.model.disturbances, threshold),
        _labels=labels,
    )


def _run_checks(bound: BoundModel, method: Method, key: Key) -> tuple[Checks, Layout]:
    """Compute all the standardised residuals: in one program, or for an ARIMA series in none."""
    dense = arima_residuals(bound.model, bound.y)
    if dense is not None:
        logging.getLogger("jaxssm").debug("diagnose takes a dense covariance, and no route")
        one_disturbance = Checks(
            one_step=dense.one_step,
            observation=dense.observation,
            state=dense.state,
            fixed=np.zeros(1, bool),
            reached=np.ones((1, 1), bool),
            status=np.zeros((), np.int32),
        )
        return one_disturbance, layout_of(bound)

    filters = 1 if method.is_recursive else len(bound.y)
    separable = key is None and not isinstance(method.approximation, ExpectationPropagation)
    work = Work(
        "diagnose", bound.model, bound.y, method, posteriors=1 + filters, separable=separable
    )
    return run(work, checks, method, key)


def _default_lags(errors: np.ndarray) -> int:
    """Choose how many autocorrelations to test, from the series with the most residuals."""
    count = int(np.isfinite(errors).sum(axis=0).max())
    return max(min(_MOST_DEFAULT_LAGS, count // _RESIDUALS_PER_LAG), 1)


def _test_series(errors: np.ndarray, lags: int) -> _Tests:
    """Test the residuals of one series. Too few, or constant ones, give NaN."""
    seen = errors[np.isfinite(errors)]
    if len(seen) < _FEWEST_RESIDUALS or np.ptp(seen) == 0:
        undefined = Test(statistic=np.nan, pvalue=np.nan)
        return _Tests(
            serial_correlation=undefined, normality=undefined, heteroscedasticity=undefined
        )
    return _Tests(
        serial_correlation=_ljung_box(errors, lags),
        normality=_jarque_bera(seen),
        heteroscedasticity=_variance_ratio(seen),
    )


def _ljung_box(errors: np.ndarray, lags: int) -> Test:
    """Test for autocorrelation, at the lags for which some pair of residuals exists."""
    from scipy import special

    n = int(np.isfinite(errors).sum())
    r, pairs = correlations(errors, errors, lags)
    tested = pairs > 0
    tested[0] = False  # The first entry is that of lag 0.
    statistic = n * (n + 2) * np.sum(r[tested] ** 2 / pairs[tested])
    return Test(statistic=statistic, pvalue=special.chdtrc(np.sum(tested) or np.nan, statistic))


def _jarque_bera(seen: np.ndarray) -> Test:
    """Test whether the skewness and the kurtosis are those of a normal distribution."""
    from scipy import special

    z = (seen - seen.mean()) / seen.std()
    statistic = len(seen) / 6 * (np.mean(z**3) ** 2 + (np.mean(z**4) - 3) ** 2 / 4)
    return Test(statistic=statistic, pvalue=special.chdtrc(2, statistic))


def _variance_ratio(seen: np.ndarray) -> Test:
    """Test whether the last third of the residuals has the variance of the first third."""
    from scipy import special

    third = round(len(seen) / 3)
    ratio = np.sum(seen[-third:] ** 2) / (np.sum(seen[:third] ** 2) or np.nan)
    tail = min(special.fdtr(third, third, ratio), special.fdtrc(third, third, ratio))
    return Test(statistic=ratio, pvalue=2 * tail)


def _join(tests: Sequence[Test], single: bool) -> Test:
    """Join one test of each series into arrays, or give plain numbers for a single series."""
    statistics, pvalues = np.array(tests).T
    if single:
        return Test(statistic=float(statistics[0]), pvalue=float(pvalues[0]))
    return Test(statistic=statistics, pvalue=pvalues)


def _peaks(scores: np.ndarray) -> np.ndarray:
    """Keep the scores that are larger than their neighbours in time, and set the others to 0.

    Of equal neighbours, the last is kept.
    """
    padded = np.pad(np.nan_to_num(abs(scores)), ((1, 1), (0, 0)))
    size = padded[1:-1]
    is_peak = (size >= padded[:-2] * (1 - _TIE)) & (size > padded[2:] * (1 + _TIE))
    return np.where(is_peak, scores, 0)


def _without_echoes(
    scores: np.ndarray, residuals: Checks, is_coefficient: np.ndarray, threshold: float
) -> np.ndarray:
    """Set to 0 the score of a fixed state that only repeats a stronger break in its series."""
    fixed = np.asarray(residuals.fixed)
    reached = np.asarray(residuals.reached)
    strength = scores**2 - _HANDICAP * fixed * (1 + is_coefficient)
    breaks = np.argwhere(abs(scores) > threshold).tolist()
    breaks.sort(key=lambda cell: -strength[*cell])
    kept = scores.copy()
    for i, (t, j) in enumerate(breaks):
        stronger = breaks[:i]
        if fixed[j] and any(
            abs(t - s) <= _NEARBY and np.any(reached[j] & reached[k]) for s, k in stronger
        ):
            kept[t, j] = 0
    return kept


def _events(
    scores: np.ndarray, times: Index | range, names: Sequence[str], threshold: float
) -> tuple[Event, ...]:
    """List the scores beyond the threshold, largest first."""
    events = [
        Event(time=times[t], name=names[j], statistic=float(scores[t, j]))
        for t, j in np.argwhere(abs(scores) > threshold)
    ]
    return tuple(sorted(events, key=lambda event: -abs(event.statistic)))
