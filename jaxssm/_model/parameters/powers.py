"""Coordinates for a model whose Box-Cox power is estimated.

The scale of the transformed data follows the power, by the geometric mean of y. Variances and
loadings are searched relative to that scale, so the search is the same in any units.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base.linalg import outer, safe_divide
from ..._families.family import Family
from ..._families.gaussian import Gaussian
from ..._families.observations import Observations
from ..._jax.trees import Tensor, leading, replace, stop_gradient
from ..._unknowns.free import PartlyFree, is_unknown
from ..forms import Form
from ..leaves import leaves, owners
from .plans import ParameterTable
from .transforms import build_maps, measure


def neutral_families(model: Form, p: int) -> Observations:
    """The families of a model, with 1 for each unknown."""

    def neutral(family: Family) -> Family:
        if isinstance(family, Gaussian):
            family = replace(Gaussian(1.0), boxcox=family.boxcox)
        return family._neutral()

    families = model.family or Gaussian(1.0)
    return Observations(jax.tree.map(neutral, families, is_leaf=lambda f: isinstance(f, Family)), p)


def estimated_powers(model: Form, plan: ParameterTable, p: int) -> dict[int, list[int]]:
    """For each parameter that is a power, the series that it transforms."""
    placements, found = (
        {placement.position: placement.parameters for placement in plan.placements},
        dict[int, list[int]](),
    )
    for leaf in leaves(model, p):
        if (
            isinstance(leaf.owner.part, Gaussian)
            and leaf.field == "boxcox"
            and is_unknown(leaf.value)
        ):
            series = [list(leaf.owner.series)]
            if isinstance(leaf.value, PartlyFree):
                series = [[leaf.owner.series[place[-1]]] for place in leaf.value.places]
            for i, own in zip(placements[leaf.position], series, strict=True):
                found.setdefault(i, []).extend(own)
    return found


class Powers:
    """The estimated powers of a model, if it has any.

    Args:
        model: With its unknowns.
        plan: Its parameters.
        y: Its data.
        init: A start or None for each parameter.
    """

    def __init__(
        self,
        model: Form,
        plan: ParameterTable,
        y: Float[Array, "n p"],
        init: Sequence[Tensor | None],
    ) -> None:
        self.model, self.plan, self.y, self.init = (
            model,
            plan,
            stop_gradient(y),
            stop_gradient(init),
        )
        self.series = estimated_powers(model, plan, y.shape[1])

    def at_start(self) -> Form:
        """The model with the powers that its search starts from."""
        values = {}
        for i in self.series:
            scale = measure(self.y, ~jnp.isnan(self.y))
            parameter, given = self.plan.parameters[i], self.init[i]
            start = build_maps(ParameterTable((parameter,), ()), [parameter.guess(scale)]).starts[0]
            values[i] = (
                start if given is None else jnp.broadcast_to(given, start.shape).astype(start.dtype)
            )
        return self._filled({i: self._allowed(i, stop_gradient(x)) for i, x in values.items()})

    def applied(self, values: list[Array], fixed: Sequence[bool]) -> list[Array]:
        """The parameters, from what their maps give. The `fixed` ones do not follow the scale."""
        if not self.series:
            return values
        powers, p = {i: self._allowed(i, values[i]) for i in self.series}, self.y.shape[1]
        now, first = (
            neutral_families(x, p).at("_log_slope", self.y)
            for x in (self._filled(powers), self.at_start())
        )
        growth = safe_divide(
            jnp.sum(now - first, axis=0), jnp.sum(~jnp.isnan(self.y), axis=0).astype(now.dtype)
        )
        series = {owner.name: np.array(owner.series) for owner in owners(self.model, p)}

        def scaled(i: int) -> Array:
            parameter, value = self.plan.parameters[i], values[i]
            bounded = any(
                getattr(parameter.unknown, x, None) is not None for x in ("lower", "upper")
            )
            if fixed[i] or bounded or parameter.kind not in ("variance", "covariance", "loadings"):
                return value
            own = growth[series[parameter.part]]
            factor = jnp.exp(own if value.shape[:1] == own.shape else jnp.mean(own))
            if parameter.kind == "covariance" and factor.ndim:
                return value * outer(factor, factor)
            return value * leading(factor, value.ndim) ** (1 if parameter.kind == "loadings" else 2)

        return [powers[i] if i in powers else scaled(i) for i in range(len(values))]

    def _allowed(self, i: int, power: Array) -> Array:
        """1 for a series with a value that no other power can take."""
        stuck, affine = (
            jnp.any(self.y[:, np.array(self.series[i])] <= 0, axis=0),
            self.plan.parameters[i].unknown.affine,
        )
        one = 1.0 if affine is None else affine.parameter_for(1.0)
        return jnp.where(stuck if power.shape == stuck.shape else stuck.any(), one, power)

    def _filled(self, powers: dict[int, Array]) -> Form:
        return self.plan.assign(self.model, [powers.get(i) for i in range(len(self.init))])
