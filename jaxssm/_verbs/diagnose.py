"""`diagnose`: tests on the one-step residuals, and the likely outliers and breaks."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._base.extras import Index
from .._base.status import check_status
from .._components.regression import Regression
from .._inference.approximations import ExpectationPropagation, Method
from .._inference.execution import run
from .._inference.routes import Work
from .._inputs.arrays import to_count
from .._inputs.kinds import Series
from .._jax.trees import Key, is_traced
from .._model.assembly import Layout
from .._model.binding import BoundModel, bind
from .._model.forms import is_gaussian
from .._model.models import AnyModel
from .diagnostics import Diagnostics, Event, Test, correlations
from .options import read_key, read_method
from .result_labels import labels_of
from .standardising import Checks, checks

# Breaks within so many time points may be one. To be named for it, a fixed state must beat one
# that moves, and a coefficient any other, by this much in t squared.
_NEARBY, _HANDICAP = 2, 4.0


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
    """`diagnose`, for a model that is bound to its data."""
    found, layout = _checks(bound, method, key)
    check_status(cast(Array, found.status), True)
    errors, observation, state = (np.asarray(x, float) for x in found[:3])
    labels = labels_of(bound, layout)
    most = int(np.isfinite(errors).sum(axis=0).max())
    lags = max(min(10, most // 5), 1) if lags is None else to_count(lags, "lags", 1)
    tests = np.array([_tests(column, lags) for column in errors.T]).transpose(1, 2, 0)
    single, times = (
        labels.data.single,
        labels.data.index if labels.data.index is not None else range(len(errors)),
    )
    outliers = _events(observation, times, labels.series_names, threshold)
    parts = getattr(bound.model, "components", [None])
    coefficients = np.repeat([isinstance(x, Regression) for x in parts], layout.disturbances)
    state = _without_echoes(_peaks(state[:-1]), found, coefficients, threshold)
    breaks = _events(state, times[1:], labels.model.disturbances, threshold)
    serial, normal, even = (Test(*(map(float, test[:, 0]) if single else test)) for test in tests)
    return Diagnostics(
        errors[:, 0] if single else errors, lags, serial, normal, even, outliers, breaks, labels
    )


def _checks(bound: BoundModel, method: Method, key: Key) -> tuple[Checks, Layout]:
    filters = 1 if method.is_recursive else len(bound.y)
    separable = key is None and not isinstance(method.approximation, ExpectationPropagation)
    work = Work("diagnose", bound.model, bound.y, method, 1 + filters, separable=separable)
    return run(work, checks, method, key)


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


def _without_echoes(
    scores: np.ndarray, found: Checks, coefficients: np.ndarray, threshold: float
) -> np.ndarray:
    """A break also shows in each fixed state of its series. Those get a score of 0."""
    fixed, reached, kept = np.asarray(found.fixed), np.asarray(found.reached), scores.copy()
    rank = scores**2 - _HANDICAP * fixed * (1 + coefficients)
    events = sorted(np.argwhere(abs(scores) > threshold).tolist(), key=lambda x: -rank[*x])
    for i, (t, j) in enumerate(events):
        if fixed[j] and any(
            abs(t - s) <= _NEARBY and np.any(reached[j] & reached[k]) for s, k in events[:i]
        ):
            kept[t, j] = 0
    return kept


def _events(
    scores: np.ndarray, times: Index | range, names: Sequence[str], threshold: float
) -> tuple[Event, ...]:
    found = [
        Event(times[t], names[j], float(scores[t, j]))
        for t, j in np.argwhere(abs(scores) > threshold)
    ]
    return tuple(sorted(found, key=lambda event: -abs(event.statistic)))
