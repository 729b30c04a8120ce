"""Go on from an earlier result of `filter`."""

from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.labels import Labels
from .._base.status import first_failure
from .._binding.binding import Bound, bind
from .._binding.checks import check_model
from .._calendars.continuing import following
from .._gaussian.filtering import Checkpoint
from .._inputs.arrays import is_frame
from .._inputs.kinds import Series
from .._inputs.series import Data, only_counts, read_after, warn_if_blank
from .._model.models import AnyModel
from .._nongaussian.evaluation import Method
from .._nongaussian.filtering import OneStep, forward_steps
from .._resolution.padding import Sizes, untrimmed
from .._resolution.resolution import Resolved
from .._results.filtered import FilterResult
from .._structure.forms import is_gaussian, is_propagated

# Where an earlier run of the filter ended, and its status.
Resumption: TypeAlias = tuple[Checkpoint, Array]

CHECKPOINT_AXES = {
    "state.A": "mc",
    "state.P": "mm",
    "peaks": "m",
    "knowledge.U": "qc",
    "knowledge.basis": "cc",
    "knowledge.null": "cq",
    "reach": "m",
}


def resumption(start: FilterResult | None, method: Method) -> Resumption | None:
    """What a compiled program needs of an earlier result."""
    if start is None or start._checkpoint is None:
        return None
    if method.draws:
        raise ValueError("Importance draws depend on all the data. Drop draws= or start=.")
    traced = isinstance(start.status, jax.Array)
    return start._checkpoint, cast(Array, start.status) if traced else jax.device_put(
        int(start.status)
    )


def bind_after(
    model: AnyModel, y: Series, start: FilterResult | None, empty: bool = False
) -> Bound:
    """`bind`, for data that follow those of an earlier result."""
    if start is None:
        bound = bind(model, y)
        if empty and not (is_frame(y) or hasattr(y, "name")):
            warn_if_blank(Data(bound.y, bound.labels))
        return bound
    check_model(model)
    forward = isinstance(start, FilterResult) and start._checkpoint is not None
    if not (forward and (is_gaussian(model) or is_propagated(model))):
        raise ValueError(
            "start must be the result of filter for a Gaussian model, or without draws for one "
            "with approximation='ep'. Laplace's approximation depends on all the data, so pass the "
            "whole series."
        )
    earlier = start._labels
    bound = bind(model, read_after(y, earlier, empty=empty), empty=empty)
    if earlier["series"] and bound.labels["series"] not in (None, earlier["series"]):
        raise ValueError(
            f"y has the series {bound.labels['series']}, but start has {earlier['series']}."
        )
    labels: Labels = bound.labels.updated(offset=(earlier["offset"] or 0) + len(start._y))
    if (past := earlier["index"]) is not None and only_counts(labels["index"]):
        later = following(past, earlier["calendar"], len(past), len(bound.y))
        index = None if isinstance(later, range) else later
        labels = labels.updated(index=index, calendar=earlier["calendar"], past=past[-2:])
    return bound._replace(labels=labels)


def _check_states(start: Resumption, m: int, q: int) -> None:
    if start[0].state.A.shape != (m, q + 1):
        raise ValueError("start comes from a model with other states. Pass the same model.")


def padded_resumption(start: Resumption | None, sizes: Sizes) -> Resumption | None:
    """A `resumption` for the model's size class."""
    if start is None:
        return None
    _check_states(start, sizes.m, sizes.q)
    return untrimmed(start[0], CHECKPOINT_AXES, sizes), start[1]


def resumed(resolved: Resolved, start: Resumption | None) -> OneStep:
    """The Kalman filter, from the beginning or from a `resumption`."""
    if start is None:
        return forward_steps(resolved)
    _check_states(start, *resolved.system.selection.shape)
    steps = forward_steps(resolved, start[0])
    return steps._replace(status=first_failure(start[1].astype(jnp.int32), steps.status))
