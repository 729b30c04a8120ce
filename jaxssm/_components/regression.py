"""Fixed, random and time-varying regression effects."""

import itertools
from collections.abc import Container, Mapping, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._base.labels import Labels, choose
from .._base.linalg import safe_divide
from .._base.notices import warn
from .._inputs.arrays import to_leaf
from .._inputs.columns import Columns
from .._inputs.kinds import Regressors, Table
from .._inputs.regressors import is_listed, read_design
from .._jax.trees import Tensor, replace, stack
from .._unknowns.free import Free, PerSeries, StoredValue, Unknown, Value, may_matter, to_variance
from .._unknowns.roles import DataScale, Role, given_shape, pooled
from .component import Block, Prior, to_covariance
from .keywords import Choice, Flags, flags, to_mean, to_series
from .variances import WithVariance

_INTERCEPT = "Intercept"


class Regression(WithVariance):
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
        profile: Maximise the likelihood over the coefficients instead of integrating them out.
            It is then the ordinary one and not the restricted one, so AIC can choose regressors.
        name: As for every `Component`, like the remaining arguments.
    """

    x: Tensor | PerSeries
    variance: StoredValue | tuple[StoredValue, ...]
    prior_cov: StoredValue | None
    profile: bool = eqx.field(static=True, default=False, kw_only=True)
    _variance_by_state: ClassVar[bool] = True

    def __init__(
        self,
        x: Regressors,
        data: Table | Sequence[Table] | None = None,
        variance: Value | Mapping[str, Value] = 0,
        prior_cov: Value = None,
        *,
        profile: bool = False,
        name: str | None = None,
        series: Choice = None,
        common: bool = False,
        a1: Value = None,
        P1: Prior = None,
        diffuse: Flags = None,
    ) -> None:
        if prior_cov is not None and P1 is not None:
            raise ValueError("Regression takes prior_cov or P1, not both: they mean the same.")
        self._set(name=name, series=to_series(series), common=common, diffuse=flags(diffuse))
        self._set(a1=to_mean(a1), P1=to_covariance(P1))
        self.prior_cov = None if prior_cov is None else to_variance(prior_cov, "prior_cov")
        self.profile = bool(profile)
        if profile and not np.any(self._prior() is None if diffuse is None else diffuse):
            raise ValueError(
                "profile=True is for coefficients without a prior. Drop it, or drop prior_cov, P1 "
                "and diffuse=False. Random effects need a Regression of their own."
            )
        several = is_listed(x) or isinstance(data, list | tuple)
        count = len(x) if is_listed(x) else len(data) if isinstance(data, list | tuple) else 1
        xs: Sequence[Regressors] = x if is_listed(x) else [x] * count
        sets: Sequence[PyTree] = data if isinstance(data, list | tuple) else [data] * count
        if len(sets) != count:
            raise ValueError(f"Regression has {count} entries in x, but {len(sets)} in data.")
        matrices, columns = zip(*map(read_design, xs, sets), strict=True)
        if common and len({c.names for c in columns}) > 1:
            raise ValueError("With common=True every series needs the same regressor columns.")
        self.x = PerSeries(matrices) if several else matrices[0]
        self._set(_labels=Labels(columns=columns))
        self._remember_order(variance)
        given = _by_column(variance, columns) if isinstance(variance, Mapping) else variance
        members = self._read_variances(given if isinstance(given, tuple) else [given])
        self.variance = members if isinstance(given, tuple) else members[0]

    def block(self) -> Block:
        """The matrices for one series."""
        (x,) = self._designs()
        k, Z = x.shape[-1], x[:, None] if x.ndim == 2 else x
        return Block(Z=Z, T=np.eye(k), variance=self.variance, state_names=range(k))

    def _prior(self) -> Prior:
        return self.P1 if self.prior_cov is None else self.prior_cov

    def _profiled(self, m: int) -> np.ndarray:
        return np.full(m, self.profile)

    def _designs(self) -> tuple[Tensor, ...]:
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
        variance, indexes = self.variance, self._labels["variances"]
        if isinstance(variance, tuple) and len(variance) == len(columns[0].names):
            if may_matter(variance[0]):
                warn(
                    "Regression's variance for the intercept has no effect, because another "
                    "component's diffuse level takes the intercept's place. Set it to 0, and give "
                    "the variance to that component."
                )
            variance, indexes = variance[1:], indexes and indexes[1:]
        return replace(
            self,
            x=PerSeries(matrices) if isinstance(self.x, PerSeries) else matrices[0],
            variance=variance,
            _labels=Labels(
                columns=tuple(c._replace(names=c.names[1:]) for c in columns), variances=indexes
            ),
        )

    def _inputs(self) -> Container[str]:
        return ("x",)

    def _varies(self, field: str, value: Tensor, width: int) -> bool:
        return value.ndim == 2 if field == "x" else super()._varies(field, value, width)

    def _timed(self, field: str, value: Tensor, width: int) -> Tensor:
        if field != "x":
            return super()._timed(field, value, width)
        return value.reshape(-1, value.shape[-1])

    def _constant_sizes(self, width: int) -> tuple[int, ...]:
        sets = self._copies(width)
        return (sets, self._designs()[0].shape[-1]) if sets == 1 else (sets,)

    def _brief(self, field: str, value: object) -> str:
        if field == "x" and self._labels["columns"]:
            names = list(dict.fromkeys(n for c in self._labels["columns"] for n in c.names))
            return f"[{', '.join(names[:6] + ['...'] * (len(names) > 6))}]"
        return super()._brief(field, value)

    def _role(self, field: str, entry: int | None, unknown: Unknown, width: int) -> Role:
        copies, k = self._copies(width), self._designs()[0].shape[-1]

        def variance(scale: DataScale, fraction: float, by_column: bool) -> Array:
            return fraction * pooled(self._units(scale, entry, by_column), copies)

        if field == "a1":
            return Role(
                field, "real", lambda s: (0.0, jnp.sqrt(variance(s, 0.5, True))), (k,), copies
            )
        drifts = field == "variance"
        # One variance serves all columns, unless the unknown has entries to tell them apart.
        whole = isinstance(unknown, Free) and not given_shape(unknown)
        by_column = entry is None and not whole and (not drifts or copies == 1)

        def guess(scale: DataScale) -> tuple[Array, Array]:
            size = variance(scale, 0.03 if drifts else 0.5, by_column)
            return size, size

        name = field if entry is None else f"{self._column_name(entry)}.variance"
        return Role(name, "variance", guess, (k,) * by_column, copies, wrapped=not drifts)

    def _column_name(self, j: int) -> str:
        columns = self._labels["columns"]
        return columns[0].names[j] if columns else str(j)

    def _units(self, scale: DataScale, column: int | None, by_column: bool) -> Array:
        """For each series, the squared coefficient that would move its signal by a typical step."""

        def unit(x: Tensor, seen: Array, spread: Array) -> Array:
            x = x if column is None else x[..., column : column + 1]
            squares = jnp.sum(jnp.where(seen[:, None], x.reshape(-1, x.shape[-1]), 0) ** 2, axis=0)
            squares = squares if by_column else jnp.sum(squares)
            return safe_divide(spread * jnp.sum(seen), squares, spread)

        xs = self._designs() * (len(scale.spread) // len(self._designs()))
        if len({x.shape for x in xs}) == 1 and len(xs) == len(scale.spread):
            return jax.vmap(unit)(stack(xs), scale.seen.T, scale.spread)
        return stack(list(map(unit, itertools.cycle(self._designs()), scale.seen.T, scale.spread)))


def _has_intercept(columns: Columns) -> bool:
    return columns.coding is not None and columns.names[0] == _INTERCEPT


def _by_column(given: Mapping[str, Value], columns: Sequence[Columns]) -> tuple[Value, ...]:
    names = columns[0].names
    for name in given:
        choose("regressor in variance", name, names)
        if any(name in c.names and c.names.index(name) != names.index(name) for c in columns):
            raise ValueError(
                f"Regression's variance names {name!r}, which is not at the same position "
                "for every series. Give each series its columns in the same order."
            )
    return tuple(given.get(name, 0) for name in names)
