"""Mark the parts whose variance is known to be 0, where that opens a way round the whole system.

Compiled programs see every number as an argument, so they learn this from a static label.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from .._base.labels import Labels
from .._components.arima import ARIMA
from .._components.component import Component
from .._families.gaussian import Gaussian
from .._jax.trees import concrete
from .._unknowns.free import is_unknown
from .._unknowns.part import Part
from .separable import FEWEST_MEMBERS


def _zeros(part: Part, reduce: Callable[[np.ndarray], np.bool_]) -> bool:
    """Whether each of a part's variances is known, and is 0 in all or in any of its entries."""
    given = jax.tree.leaves(getattr(part, "variance", None), is_leaf=is_unknown)
    return bool(given) and all(x is not None and reduce(x == 0) for x in map(concrete, given))


def marks(parts: Sequence[Part], p: int) -> list[Labels]:
    """The labels that the parts of a model for p series keep in compiled programs."""
    if p == 1 and any(isinstance(part, ARIMA) for part in parts):
        wanted = [not isinstance(part, ARIMA) for part in parts]
    else:
        wanted = [p >= FEWEST_MEMBERS and isinstance(x, Component) and x.common for x in parts]
        # A series without any noise could pin down common states, which a panel cannot follow.
        if (
            any(wanted)
            and isinstance(parts[-1], Gaussian)
            and all(_zeros(x, np.any) for x in parts)
        ):
            wanted = [False] * len(parts)
    pairs = zip(parts, wanted, strict=True)
    return [Labels(noiseless=(flag and _zeros(part, np.all)) or None) for part, flag in pairs]


def is_noiseless(part: object) -> bool:
    """Whether a part was marked, and has not been given other variances over time since."""
    if not (isinstance(part, Part) and part._labels["noiseless"]):
        return False
    return all(x.ndim < 2 for x in jax.tree.leaves(vars(part)["variance"]))
