"""Fixed, random and time-varying regression effects."""

from collections.abc import Container, Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from .._base.labels import Labels, choose
from .._base.linalg import safe_divide
from .component import Block, Component, flags, pooled, to_covariance, to_mean, to_series
from .design import Columns, is_listed, read_design
from .part import replace
from .unknowns import Free, PerSeries, Role, Scale, to_variance
from .values import Value, to_leaf

_INTERCEPT = "Intercept"


class Regression(Component):
    """Regressors, with one state for each coefficient.

    Args:
        x: An array `(n,)` or `(n, k)`; a mapping or frame of named columns, in which a number
            is a constant column; a formula over `data`; or a list with one of those a series.
            Only a formula has an implicit intercept, and it loses that when another
            component has a diffuse level on all its series, even a common one.
        data: The variables of a formula, or a list with one set a series.
        variance: Makes the coefficients random walks. One for all of them, or a tuple or
            mapping with one a column.
        prior_cov: Makes the coefficients random effects with this covariance, instead of
            diffuse. A number or `Free()` is one variance for independent effects.
        name: As for every `Component`, like the remaining arguments.
    """

    x: Value
    variance: Value
    prior_cov: Value
    _variance_by_state: ClassVar[bool] = True

    def __init__(
        self,
        x: Any,
        data: Any = None,
        variance: Value = 0,
        prior_cov: Value = None,
        *,
        name: str | None = None,
        series: Any = None,
        common: bool = False,
        a1: Value = None,
        P1: Value = None,
        diffuse: Any = None,
    ) -> None:
        if prior_cov is not None and P1 is not None:
            raise ValueError("Regression takes prior_cov or P1, not both: they mean the same.")
        self._set(name=name, series=to_series(series), common=common, diffuse=flags(diffuse))
        self._set(a1=to_mean(a1), P1=to_covariance(P1))
        self.prior_cov = None if prior_cov is None else to_variance(prior_cov, "prior_cov")
        several = is_listed(x) or isinstance(data, list | tuple)
        count = len(x if is_listed(x) else data) if several else 1
        xs = x if is_listed(x) else [x] * count
        sets = data if isinstance(data, list | tuple) else [data] * count
        if len(sets) != count:
            raise ValueError(f"Regression has {count} entries in x, but {len(sets)} in data.")
        matrices, columns = zip(*map(read_design, xs, sets), strict=True)
        if common and len({c.names for c in columns}) > 1:
            raise ValueError("With common=True every series needs the same regressor columns.")
        self.x = PerSeries(matrices) if several else matrices[0]
        self._set(_labels=Labels(columns=columns))
        self._remember_order(variance)
        self.variance = _variances(variance, columns[0].names)

    def block(self) -> Block:
        """The matrices for one series."""
        k = self.x.shape[-1]
        Z = self.x[:, None] if self.x.ndim == 2 else self.x
        return Block(Z=Z, T=np.eye(k), variance=self.variance, state_names=range(k))

    def _prior(self) -> Any:
        return self.P1 if self.prior_cov is None else self.prior_cov

    def _designs(self) -> tuple[Any, ...]:
        return self.x.values if isinstance(self.x, PerSeries) else (self.x,)

    def _has_level(self) -> bool:
        columns = self._labels["columns"] or ()
        return bool(columns) and all(map(_has_intercept, columns)) and self._starts_diffuse()

    def _without_intercept(self) -> "Regression":
        columns = self._labels["columns"]
        if len(columns[0].names) == 1:
            raise ValueError(
                "Regression's formula has only an intercept, and another component already has "
                "a diffuse level. Remove one of them."
            )
        matrices = tuple(to_leaf(np.asarray(x)[:, 1:], "x") for x in self._designs())
        variance = self.variance
        if isinstance(variance, tuple) and len(variance) == len(columns[0].names):
            variance = variance[1:]
        return replace(
            self,
            x=PerSeries(matrices) if isinstance(self.x, PerSeries) else matrices[0],
            variance=variance,
            _labels=Labels(columns=tuple(c._replace(names=c.names[1:]) for c in columns)),
        )

    def _inputs(self) -> Container[str]:
        return ("x",)

    def _varies(self, field: str, value: Any, width: int) -> bool:
        return value.ndim == 2

    def _timed(self, field: str, value: Any, width: int) -> Any:
        return value.reshape(-1, value.shape[-1])

    def _brief(self, field: str, value: Any) -> str:
        if field == "x" and self._labels["columns"]:
            names = list(dict.fromkeys(n for c in self._labels["columns"] for n in c.names))
            return f"[{', '.join(names[:6] + ['...'] * (len(names) > 6))}]"
        return super()._brief(field, value)

    def _role(self, field: str, member: int | None, unknown: Any, width: int) -> Role:
        copies, k = self._copies(width), self._designs()[0].shape[-1]
        whole = isinstance(unknown, Free) and np.ndim(unknown.start) == 0
        by_column = member is None and not whole and (field != "variance" or copies == 1)
        name, fraction = field, 0.03 if field == "variance" else 0.5
        if member is not None:
            columns = self._labels["columns"]
            name = f"{columns[0].names[member] if columns else member}.variance"

        def guess(scale: Scale) -> tuple[Any, Any]:
            sizes = []
            for i in range(width):
                x = self._designs()[i % len(self._designs())]
                x = x if member is None else x[..., member : member + 1]
                seen = scale.seen[:, i : i + 1]
                squares = jnp.sum(jnp.where(seen, x.reshape(-1, x.shape[-1]), 0) ** 2, axis=0)
                squares = squares if by_column or field == "a1" else jnp.sum(squares)
                unit = safe_divide(scale.spread[i] * jnp.sum(seen), squares, scale.spread[i])
                sizes.append(unit)
            size = fraction * pooled(jnp.stack(sizes), copies)
            return (0.0, jnp.sqrt(size)) if field == "a1" else (size, size)

        if field == "a1":
            return Role(name, "real", guess, (k,), copies)
        return Role(name, "variance", guess, (k,) * by_column, copies, wrapped=field != "variance")


def _has_intercept(columns: Columns) -> bool:
    return columns.coding is not None and columns.names[0] == _INTERCEPT


def _variances(given: Value, names: tuple[str, ...]) -> Any:
    if isinstance(given, Mapping):
        for name in given:
            choose("regressor in variance", name, names)
        given = tuple(given.get(name, 0) for name in names)
    if isinstance(given, tuple):
        return tuple(to_variance(v, "Regression's variance") for v in given)
    return to_variance(given, "Regression's variance")
