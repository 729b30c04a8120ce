"""The modules that pickled models name, and that have since moved.

A pickle records the module of each class. These stand-ins keep every released path importable.
"""

import sys
from types import ModuleType

from ._components.arima import ARIMA
from ._components.component import Block, Component, Stationary, Sum
from ._components.custom import Custom
from ._components.cycle import Cycle
from ._components.noise import Noise
from ._components.regression import Regression
from ._components.seasonal import Seasonal
from ._components.trend import Trend
from ._families.counts import Binomial, NegativeBinomial, Poisson
from ._families.family import Family
from ._families.gamma import Gamma
from ._families.gaussian import Gaussian
from ._inputs.columns import Columns
from ._unknowns.free import Free, FreeCovariance, PartlyFree, PerSeries

_RELEASED: dict[str, tuple[type, ...]] = {
    "arima": (ARIMA,),
    "component": (Block, Component, Stationary, Sum),
    "design": (Columns,),
    "families": (Binomial, Gamma, Gaussian, NegativeBinomial, Poisson),
    "family": (Family,),
    "matrices": (Custom,),
    "regression": (Regression,),
    "structural": (Cycle, Noise, Seasonal, Trend),
    "unknowns": (Free, FreeCovariance, PartlyFree, PerSeries),
}


def keep_released_paths() -> None:
    """Register the stand-ins."""
    for name, classes in _RELEASED.items():
        module = ModuleType(f"jaxssm._model.{name}")
        vars(module).update({each.__name__: each for each in classes})
        sys.modules[module.__name__] = module
