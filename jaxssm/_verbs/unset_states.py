"""Warn when a simulation leaves out an effect because a diffuse state was given no `a1`.

A fit integrates diffuse states out, so its model holds no estimates of them. For a state that
wanders, such as a local level, a start at 0 only shifts the paths. A regression coefficient, a
fixed drift or a fixed seasonal pattern that starts at 0 is missing from them altogether.
"""

from collections.abc import Sequence

import numpy as np

from .._base.notices import warn
from .._components.regression import Regression
from .._jax.trees import concrete
from .._model.forms import Form
from .._model.naming import ModelLabels
from .draws import Draws

# A state stays at 0 if it is below this share of the largest in its component. A variance that a
# fit has driven to its bound is not always exactly 0.
_NEGLIGIBLE = 1e-6
_MOST_NAMES = 4


def warn_of_unset_states(
    model: Form, labels: ModelLabels, diffuse: Sequence[bool], draws: Draws
) -> None:
    """Warn of each component with diffuse states and no `a1` whose effect these draws lack."""
    states = concrete(draws.state)
    is_diffuse = np.array(diffuse, bool)
    parts = getattr(model, "components", [model])
    for part, component in zip(parts, labels.components, strict=True):
        positions = np.array(labels.groups[component], int)
        is_unset = is_diffuse[positions]
        if part.a1 is not None or not is_unset.any():
            continue
        if not isinstance(part, Regression):
            if states is None:
                continue  # Traced draws cannot be looked at.
            is_unset &= _stays_at_zero(states[0][:, positions])
        names = [labels.states[i] for i in positions[is_unset]]
        if names:
            listed = ", ".join(map(repr, names[:_MOST_NAMES]))
            more = ", ..." if len(names) > _MOST_NAMES else ""
            warn(
                f"simulate starts the diffuse states {listed}{more} at 0, so the draws lack their "
                "effect. A fitted model does not hold their estimates: those are in "
                f"fit.smooth().state.mean[0]. Give {type(part).__name__} the values of its states "
                "as a1=, or a1=0 if that is meant."
            )


def _stays_at_zero(path: np.ndarray) -> np.ndarray:
    """Return which states of a component no disturbance moves, judging by one (n, m) draw."""
    n, m = path.shape
    sizes = np.max(abs(path), axis=0)
    # A disturbance takes one step to arrive, and up to m steps to reach every state.
    is_too_short = n == 1 or (n <= m and sizes.any())
    if is_too_short:
        return np.zeros(m, bool)
    return np.asarray(sizes <= _NEGLIGIBLE * sizes.max())
