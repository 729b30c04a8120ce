"""The names that pickles record. This module is not an interface: do not import from it.

Left to itself, pickle records the module that defines each class, so no class could ever move.
jaxssm's classes are instead pickled as a call of `restore` with a name from `_CLASSES`. Users'
files hold this module's path, that function and those names, so none of them may change.

Some releases did record the private modules. `_RELEASED_PATHS` keeps their pickles opening.
"""

import copyreg
import sys
from types import ModuleType
from typing import Any

from ._base.labels import Labels
from ._base.status import Status
from ._components.arima import ARIMA
from ._components.component import Block, Component, Stationary, Sum
from ._components.custom import Custom
from ._components.cycle import Cycle
from ._components.factors import Factors
from ._components.matrices import HoldsMatrices
from ._components.noise import Noise
from ._components.regression import Regression
from ._components.seasonal import Seasonal
from ._components.trend import Trend
from ._components.var import VAR
from ._components.variances import WithVariance
from ._families.counts import Binomial, NegativeBinomial, Poisson
from ._families.family import Family
from ._families.gamma import Gamma
from ._families.gaussian import Gaussian
from ._families.student import StudentT
from ._fitting.trainable import FrozenModel, Trainable
from ._inputs.columns import Columns
from ._inputs.scopes import Scope, _Module
from ._model.forms import ByMatrices
from ._model.models import Model, StateSpace
from ._unknowns.affine import Affine
from ._unknowns.free import Free, FreeCovariance, PartlyFree, PerSeries

# Every class that a model or a `Trainable` can hold, under the name that pickles record. A class
# may be moved or renamed, but its key stays.
_CLASSES: dict[str, type] = {
    # Models
    "Model": Model,
    "StateSpace": StateSpace,
    "Trainable": Trainable,
    "FrozenModel": FrozenModel,
    # Components
    "ARIMA": ARIMA,
    "Block": Block,
    "Component": Component,
    "Custom": Custom,
    "Cycle": Cycle,
    "Factors": Factors,
    "Noise": Noise,
    "Regression": Regression,
    "Seasonal": Seasonal,
    "Stationary": Stationary,
    "Sum": Sum,
    "Trend": Trend,
    "VAR": VAR,
    # Families
    "Binomial": Binomial,
    "Family": Family,
    "Gamma": Gamma,
    "Gaussian": Gaussian,
    "NegativeBinomial": NegativeBinomial,
    "Poisson": Poisson,
    "StudentT": StudentT,
    # Unknowns
    "Affine": Affine,
    "Free": Free,
    "FreeCovariance": FreeCovariance,
    "PartlyFree": PartlyFree,
    "PerSeries": PerSeries,
    # Labels, formulas and statuses
    "Columns": Columns,
    "Labels": Labels,
    "Scope": Scope,
    "Status": Status,
    "_Module": _Module,
    # Private bases have no instances. No file records these keys, so they alone may be dropped.
    "ByMatrices": ByMatrices,
    "HoldsMatrices": HoldsMatrices,
    "WithVariance": WithVariance,
}

_NAMES = {cls: name for name, cls in _CLASSES.items()}

# Every private module that a release's pickles can name, with the classes that they look for in
# it. The list is complete, and does not grow when a class moves.
_RELEASED_PATHS: dict[str, tuple[str, ...]] = {
    # Both of the first two releases
    "jaxssm._base.labels": ("Labels",),
    "jaxssm._base.status": ("Status",),
    "jaxssm._model.models": ("Model", "StateSpace"),
    # The first release
    "jaxssm._model.arima": ("ARIMA",),
    "jaxssm._model.component": ("Block", "Component", "Stationary", "Sum"),
    "jaxssm._model.design": ("Columns",),
    "jaxssm._model.families": ("Binomial", "Gamma", "Gaussian", "NegativeBinomial", "Poisson"),
    "jaxssm._model.family": ("Family",),
    "jaxssm._model.matrices": ("Custom",),
    "jaxssm._model.regression": ("Regression",),
    "jaxssm._model.structural": ("Cycle", "Noise", "Seasonal", "Trend"),
    "jaxssm._model.unknowns": ("Free", "FreeCovariance", "PartlyFree", "PerSeries"),
    # The second release
    "jaxssm._components.arima": ("ARIMA",),
    "jaxssm._components.component": ("Block", "Component", "Stationary", "Sum"),
    "jaxssm._components.custom": ("Custom",),
    "jaxssm._components.cycle": ("Cycle",),
    "jaxssm._components.noise": ("Noise",),
    "jaxssm._components.regression": ("Regression",),
    "jaxssm._components.seasonal": ("Seasonal",),
    "jaxssm._components.trend": ("Trend",),
    "jaxssm._families.counts": ("Binomial", "NegativeBinomial", "Poisson"),
    "jaxssm._families.family": ("Family",),
    "jaxssm._families.gamma": ("Gamma",),
    "jaxssm._families.gaussian": ("Gaussian",),
    "jaxssm._families.student": ("StudentT",),
    "jaxssm._fitting.trainable": ("Trainable",),
    "jaxssm._inputs.columns": ("Columns",),
    "jaxssm._inputs.scopes": ("Scope", "_Module"),
    "jaxssm._joint.factors": ("Factors",),
    "jaxssm._joint.var": ("VAR",),
    "jaxssm._unknowns.affine": ("Affine",),
    "jaxssm._unknowns.free": ("Free", "FreeCovariance", "PartlyFree", "PerSeries"),
}


def restore(name: str, *arguments: object) -> object:
    """Create an instance of the class that a pickle names, for pickle to fill with its state.

    The constructor does not run. Only a named tuple and a `Status` have `arguments`.
    """
    if name not in _CLASSES:
        raise ValueError(
            f"The pickle holds a {name!r}, which this version of jaxssm does not have. Upgrade "
            "jaxssm to the version that wrote it."
        )
    cls: Any = _CLASSES[name]
    return cls.__new__(cls, *arguments)


def _reduce(value: object) -> tuple[Any, ...]:
    """Tell `pickle` and `copy` how to make a value again: a call of `restore`, and its state."""
    name = _NAMES[type(value)]
    if isinstance(value, Status):
        return restore, (name, int(value))
    if isinstance(value, tuple):
        return restore, (name, *value)
    return restore, (name,), value.__getstate__()


def register() -> None:
    """Make new pickles record the stable names, and let old ones find their classes."""
    # A reducer applies to its exact class, so a user's subclass is pickled under its own name.
    for cls in _CLASSES.values():
        copyreg.pickle(cls, _reduce)
    for path, names in _RELEASED_PATHS.items():
        # Python imports a module's package before the module, so that must exist too.
        _module_or_stand_in(path.rpartition(".")[0])
        module = _module_or_stand_in(path)
        for name in names:
            vars(module).setdefault(name, _CLASSES[name])


def _module_or_stand_in(path: str) -> ModuleType:
    """Return the imported module at this path, after adding an empty one if there is none."""
    return sys.modules.setdefault(path, ModuleType(path))
