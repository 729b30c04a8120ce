"""Warn when `components=` asks for a part of the signal on a scale where it has no meaning.

Components add up on the scale of the signal. On the scale of y, a part that holds the level is the
series without the other parts. A part without the level, such as a season, is an effect under the
identity link and a factor under the log link. Under any other link its size on the scale of y
depends on the level that was left out.
"""

import numpy as np

from .._base.notices import warn
from .._components.arima import ARIMA
from .._components.cycle import Cycle
from .._components.noise import Noise
from .._components.seasonal import Seasonal
from .._families.counts import Binomial, NegativeBinomial, Poisson
from .._families.family import Family
from .._families.gamma import Gamma
from .._families.gaussian import Gaussian
from .._inference.requests import Request
from .._jax.trees import concrete
from .._model.binding import BoundModel
from .._model.forms import ByComponents, Form, families_of
from .._model.naming import ModelLabels, layout_of, name_states


def check_components(bound: BoundModel, request: Request) -> None:
    """Call `warn_of_missing_level` for a model that has not run yet, if it could apply."""
    if request.states is not None and _needs_level(bound.source, request.target):
        labels = name_states(bound.source, layout_of(bound), bound.labels)
        warn_of_missing_level(bound.source, labels, request)


def warn_of_missing_level(model: Form, labels: ModelLabels, request: Request) -> None:
    """Warn if the requested states leave out the level, and the target has no meaning without."""
    if request.states is None or not _needs_level(model, request.target):
        return
    level_states = _level_states(model, labels)
    if level_states and not np.asarray(request.states)[level_states].any():
        warn(
            "components= leaves out the level, and what remains is transformed back as if it were "
            "the whole signal. The result is neither its effect on y nor a factor. Use "
            "target='signal', where components add up, or compare the predictions with and "
            "without these components."
        )


def _needs_level(model: Form, target: str) -> bool:
    """Return whether a part of the signal has a meaning as this target only with the level."""
    return target != "signal" and any(
        _family_needs_level(family, target) for family in families_of(model)
    )


def _family_needs_level(family: Family, target: str) -> bool:
    if isinstance(family, Gaussian) and family.boxcox is not None:
        power = concrete(family.boxcox)
        # A power that is traced or unknown may be anything.
        return power is None or bool(np.any(power != 0))
    if isinstance(family, Poisson | NegativeBinomial | Gamma):
        # The mean is a factor, but a draw around a factor is nothing.
        return target == "observation"
    return isinstance(family, Binomial)


def _level_states(model: Form, labels: ModelLabels) -> list[int]:
    """Return the positions of the states that may carry the level of the series.

    They are those named "level", or else those of an integrated ARIMA, or else those of every
    component that does not move around 0.
    """
    named = [i for i, name in enumerate(labels.states) if _stem(name) == "level"]
    if named or not isinstance(model, ByComponents):
        return named
    integrated: list[int] = []
    others: list[int] = []
    for component, name in zip(model.components, labels.components, strict=True):
        if isinstance(component, ARIMA):
            if component._differences():
                integrated += labels.groups[name]
        elif not isinstance(component, Seasonal | Cycle | Noise):
            others += labels.groups[name]
    return integrated or others


def _stem(state_name: str) -> str:
    """Strip the component and the series from a name such as "trend.level[sales]"."""
    without_series, _, _ = state_name.partition("[")
    _, _, stem = without_series.rpartition(".")
    return stem
