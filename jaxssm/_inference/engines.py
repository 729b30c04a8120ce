"""The engines, which exploit the structure of a model to do the Kalman filter's work.

All engines give the same numbers up to rounding. To add one, implement `Engine` and let
`choose_engine` return it for the models that it suits.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._base.failures import nan_on_failure
from .._inputs.series import as_columns
from .._jax.control import cond
from .._jax.features import is_enabled
from .._jax.trees import Key, Tensor, Tree, stop_gradient
from .._model.assembly import AssembledModel, Layout, assemble, in_common_precision
from .._model.forms import Form
from .approximations import Method, ModeStart
from .differenced import ArimaRegression, is_arima_regression
from .evaluation import Evaluation, evaluate
from .panels import is_panel, join_members, over_members


class Engine(abc.ABC):
    """A way to compute with a model that has no unknowns. It holds no arrays."""

    @abc.abstractmethod
    def loglik(
        self,
        model: Form,
        y: Tensor,
        method: Method,
        key: Key,
        start: ModeStart | None = None,
        steps: Array | None = None,
    ) -> Evaluation:
        """Compute the log-likelihood. The last four arguments are those of `evaluate`."""

    @abc.abstractmethod
    def apply(
        self, function: Callable[[AssembledModel], Tree], model: Form, y: Tensor
    ) -> tuple[Tree, Layout]:
        """Return `function` of the assembled model, and the layout of the model's states."""

    @abc.abstractmethod
    def step_size(self, m: int, p: int) -> float:
        """Return roughly how many numbers one observation updates, among m states and p series."""


@final
@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sequential(Engine):
    """The Kalman filter on the whole system, one observation at a time. It suits any model."""

    def loglik(
        self,
        model: Form,
        y: Tensor,
        method: Method,
        key: Key,
        start: ModeStart | None = None,
        steps: Array | None = None,
    ) -> Evaluation:
        return evaluate(assemble(model, y), method, key, start, steps)

    def apply(
        self, function: Callable[[AssembledModel], Tree], model: Form, y: Tensor
    ) -> tuple[Tree, Layout]:
        assembled = assemble(model, y)
        return function(assembled), assembled.layout

    def step_size(self, m: int, p: int) -> float:
        return m**2


@final
@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Differenced(Engine):
    """The likelihood of a regression with ARIMA errors, from the differences of the series.

    Attributes:
        checked: Whether the data are known to allow that. If not, the Kalman filter is compiled
            too, and the data choose between the two at run time.
    """

    checked: bool

    def loglik(
        self,
        model: Form,
        y: Tensor,
        method: Method,
        key: Key,
        start: ModeStart | None = None,
        steps: Array | None = None,
    ) -> Evaluation:
        def by_filter() -> Evaluation:
            return Sequential().loglik(model, y, method, key, start, steps)

        if method.marginal:
            return by_filter()
        regression = ArimaRegression.of(*in_common_precision(model, y))
        if self.checked:
            return regression.evaluate()
        allowed = stop_gradient(regression).can_be_differenced()
        allowed &= jnp.all(regression.arima.variance > 0)
        return cond(allowed, regression.evaluate, by_filter)

    def apply(
        self, function: Callable[[AssembledModel], Tree], model: Form, y: Tensor
    ) -> tuple[Tree, Layout]:
        return Sequential().apply(function, model, y)

    def step_size(self, m: int, p: int) -> float:
        return m


@final
@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Panel(Engine):
    """One small filter for each of many series that share nothing but constant states."""

    def loglik(
        self,
        model: Form,
        y: Tensor,
        method: Method,
        key: Key,
        start: ModeStart | None = None,
        steps: Array | None = None,
    ) -> Evaluation:
        def of_member(member: AssembledModel) -> Evaluation:
            own_start = None if start is None else start[:, member.system.member, None]
            return evaluate(member, method, key, own_start, steps)

        shares, places = over_members(of_member, model, y)
        sums = jax.tree.map(lambda x: jnp.sum(x, dtype=x.dtype), shares._replace(mode=None))
        joined = join_members(shares, places)
        return sums._replace(status=joined.status, mode=joined.mode, misfit=joined.misfit)

    def apply(
        self, function: Callable[[AssembledModel], Tree], model: Form, y: Tensor
    ) -> tuple[Tree, Layout]:
        results, places = over_members(function, model, y)
        joined: PyTree = join_members(results, places)
        return nan_on_failure(joined, joined.status), places.layout

    def step_size(self, m: int, p: int) -> float:
        return (m / p) ** 2


def choose_engine(model: Form, y: Tensor, *, separable: bool, final_data: bool) -> Engine:
    """Return the quickest engine that suits a model.

    The choice rests on which variances are known to be 0, so it is made before the model becomes
    the argument of a compiled program.

    Args:
        model: A bound model without unknowns.
        y: Its data.
        separable: Whether the result that is wanted can be joined from those of single series.
        final_data: Whether y and the regressors are the ones that will be used. Otherwise only
            their shapes are looked at.
    """
    if separable and is_enabled("panels") and is_panel(model, as_columns(y).shape[1]):
        return Panel()
    if not is_arima_regression(model, y):
        return Sequential()
    regression = ArimaRegression.of(model, y)
    if not final_data or regression.has_traced_data:
        return Differenced(checked=False)
    return Differenced(checked=True) if regression.can_be_differenced() else Sequential()
