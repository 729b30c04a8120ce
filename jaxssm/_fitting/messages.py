"""Say why a fit did not end well, and what to do. All of it runs on the host, with NumPy."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Bool, Float

from .._base.status import Status
from .._inputs.series import as_columns
from .._jax.trees import Tensor
from .._unknowns.partials import companion
from .objective import Objective
from .optimum import Optimum, SearchOptions
from .search.bfgs import AT_POLE, CONVERGED, FAILED, RUNNING

# A message lists at most so many names.
_MOST_NAMES = 3
# A search that ends without an optimum at a root above this has met the edge of the stationary
# region. It is further from 1 than float32 can reach.
_UNIT_ROOT = 0.999
# Fewer equal values than this may be chance.
_FEWEST_CONSTANT = 3


def name_cases(marked: Bool[Tensor, " cases"], name_of: Callable[[int], str]) -> str:
    """Name the first few marked cases, and count the others."""
    positions = np.flatnonzero(marked)
    listed = ", ".join(name_of(int(i)) for i in positions[:_MOST_NAMES])
    others = len(positions) - _MOST_NAMES
    return f"{listed} and {others} more" if others > 0 else listed


def name_columns(marked: Bool[np.ndarray, " p"], names: Sequence[str] | None) -> str:
    """Name the marked columns of y, as in "column 'a'" or "columns 0, 2"."""
    noun = "column" if marked.sum() == 1 else "columns"
    return f"{noun} {name_cases(marked, lambda i: repr(names[i]) if names else str(i))}"


def constant_columns(y: Float[np.ndarray, "*batch n p"]) -> Bool[np.ndarray, "*batch p"]:
    """Mark the columns whose observed values are all the same."""
    highest = np.fmax.reduce(y, axis=-2, initial=-np.inf)
    lowest = np.fmin.reduce(y, axis=-2, initial=np.inf)
    return (highest == lowest) & (np.sum(np.isfinite(y), axis=-2) >= _FEWEST_CONSTANT)


def note_on_constants(y: Tensor, names: Sequence[str] | None, explained: Tensor | bool) -> str:
    """Name the constant columns that are not `explained` already, or return "" if there is none."""
    constant = constant_columns(as_columns(np.asarray(y))) & ~np.asarray(explained, bool)
    if not constant.any():
        return ""
    if len(constant) == 1:
        return "y is constant."
    return (
        f"y is constant in {name_columns(constant, names)}, which can distort the estimates for "
        "the other columns. Fit those alone."
    )


def _explain_exact_fit(optimum: Optimum, names: Sequence[str] | None) -> str:
    """Say which columns the model reproduces, unless that is all of them."""
    exact = np.asarray(optimum.exact_series)
    if exact.all() or not exact.any():
        return Status.EXACT_FIT.message
    return (
        f"The model reproduces {name_columns(exact, names)} of y exactly, so the likelihood has no "
        "maximum. The returned model has no variance there, and can forecast. For a finite "
        "log-likelihood, fit the other columns alone."
    )


def _cause_and_remedy(optimum: Optimum, objective: Objective, options: SearchOptions) -> str:
    """Say why a search did not converge, and what may help."""
    outcome = int(optimum.outcome)
    is_single = optimum.x.dtype == np.float32
    if outcome == FAILED:
        culprit = "the likelihood" if objective.penalty is None else "the likelihood or the penalty"
        return f"{culprit} has no finite value or gradient at the start. Give another with init=."
    if outcome == AT_POLE:
        return _explain_pole(objective)

    persistent = _with_unit_roots(optimum, objective)
    if persistent:
        listed = " and ".join(persistent)
        return (
            f"{listed} reached the edge of the stationary region, at a unit root. "
            "Difference the data, or add a Trend or a mean."
            + (" A root within 3e-4 of 1 needs float64." if is_single else "")
        )
    if outcome == RUNNING:
        remedy = "Raise max_steps, or go on from this fit with init=."
        return f"it used all of max_steps={int(options.max_steps)}. {remedy}"

    if options.optimizer is not None:
        return (
            "the optimizer stepped to where the likelihood is not finite. Lower its learning "
            "rate, or leave optimizer= out."
        )
    stall = _explain_stall(is_single)
    if objective.method.marginal is False and objective.unknowns.may_move_diffuse_states():
        stall += " With marginal=False it may be near a pole: leave that argument out."
    return stall


def _explain_pole(objective: Objective) -> str:
    cause = "it ran into a pole of the likelihood, where a diffuse state is no longer determined."
    if objective.method.marginal is False:
        return f"{cause} Leave out marginal=False."
    return f"{cause} Fix or bound the unknowns that act on such states, or give them a prior."


def _explain_stall(is_single: bool) -> str:
    if is_single:
        return "it stalled where float32 could not show any further gain. Use float64."
    return (
        "it stalled while the likelihood was still rising, as it does at the edge of the valid or "
        "stationary models. Bound the unknowns, try other values with init=, or simplify the model."
    )


def _with_unit_roots(optimum: Optimum, objective: Objective) -> list[str]:
    """Name the coefficients that are kept stationary, and whose largest root is all but 1."""
    names = []
    for parameter, value in zip(objective.unknowns.parameters(), optimum.values, strict=True):
        coefficients = np.asarray(value, float)
        if parameter.kind not in ("ar", "var") or not np.isfinite(coefficients).all():
            continue
        if parameter.kind == "ar":
            # There may be a row of coefficients for each series.
            processes = np.atleast_2d(coefficients)[..., None, None]
        else:
            processes = coefficients[None]
        largest = max(abs(np.linalg.eigvals(companion(lags))).max() for lags in processes)
        if largest > _UNIT_ROOT:
            names.append(parameter.name)
    return names


def explain_fit(
    optimum: Optimum, objective: Objective, options: SearchOptions, names: Sequence[str] | None
) -> str:
    """Return the warning for a fit whose status is `EXACT_FIT` or `NOT_CONVERGED`."""
    sentences = []
    explained = np.zeros(objective.unknowns.width, bool)
    is_exact = int(optimum.status) == Status.EXACT_FIT
    if is_exact:
        sentences.append(_explain_exact_fit(optimum, names))
        explained = np.asarray(optimum.exact_series)
    others_unfinished = explained.any() and not explained.all() and optimum.outcome != CONVERGED
    if not is_exact or others_unfinished:
        cause = _cause_and_remedy(optimum, objective, options)
        sentences.append(f"The fit did not converge: {cause}")
    sentences.append(note_on_constants(objective.y, names, explained))
    return " ".join(sentences).strip()
