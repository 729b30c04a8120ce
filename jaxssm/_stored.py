"""The modules that pickled models name, and that have since moved.

A pickle records the module of each class. These stand-ins keep every released path importable.
"""

import sys
from types import ModuleType

from ._components.arima import ARIMA
from ._components.component import Block, Component, Stationary, Sum
from ._components.custom import Custom
from ._components.cycle import Cycle
from ._components.factors import Factors
from ._components.noise import Noise
from ._components.regression import Regression
from ._components.seasonal import Seasonal
from ._components.trend import Trend
from ._components.var import VAR
from ._families.counts import Binomial, NegativeBinomial, Poisson
from ._families.family import Family
from ._families.gamma import Gamma
from ._families.gaussian import Gaussian
from ._inputs.columns import Columns
from ._unknowns.free import Free, FreeCovariance, PartlyFree, PerSeries

_RELEASED: dict[str, tuple[type, ...]] = {
    "jaxssm._model.arima": (ARIMA,),
    "jaxssm._model.component": (Block, Component, Stationary, Sum),
    "jaxssm._model.design": (Columns,),
    "jaxssm._model.families": (Binomial, Gamma, Gaussian, NegativeBinomial, Poisson),
    "jaxssm._model.family": (Family,),
    "jaxssm._model.matrices": (Custom,),
    "jaxssm._model.regression": (Regression,),
    "jaxssm._model.structural": (Cycle, Noise, Seasonal, Trend),
    "jaxssm._model.unknowns": (Free, FreeCovariance, PartlyFree, PerSeries),
    "jaxssm._joint": (),
    "jaxssm._joint.factors": (Factors,),
    "jaxssm._joint.var": (VAR,),
}


def keep_released_paths() -> None:
    """Register the stand-ins."""
    for name, classes in _RELEASED.items():
        module = ModuleType(name)
        vars(module).update({each.__name__: each for each in classes})
        sys.modules[module.__name__] = module
