"""Fixed, random and time-varying regression effects."""

import itertools
from collections.abc import Container, Mapping, Sequence
from typing import ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._base.extras import Foreign
from .._base.labels import Labels, choose
from .._base.linalg import safe_divide
from .._base.notices import warn
from .._inputs.arrays import is_frame, to_leaf
from .._inputs.columns import Columns
from .._inputs.kinds import Regressors, Table
from .._inputs.regressors import is_listed, read_design
from .._jax.trees import Tensor, replace, stack
from .._unknowns.free import (
    Free,
    PerSeries,
    StoredValue,
    Unknown,
    Value,
    is_unknown_or_nonzero,
    to_flag,
    to_variance,
)
from .._unknowns.roles import DataScale, Role, given_shape, pooled
from .component import Block, BlockSizes, Prior, to_covariance
from .keywords import Flags, SeriesChoice, to_common, to_diffuse, to_mean, to_series
from .variances import WithVariance

# The name that a formula gives to its constant column.
_INTERCEPT = "Intercept"
# A repr names at most this many columns.
_MOST_PRINTED_COLUMNS = 6

# The variances of the coefficients' prior and of their steps start at these fractions of the
# square of a typical coefficient.
_PRIOR_SHARE = 0.5
_STEP_SHARE = 0.03


class Regression(WithVariance):
    """The effects of regressors, with one state for each coefficient.

    By default the coefficients are constant and diffuse, so they are fixed effects. `prior_cov`
    makes them random effects, and `variance` lets them change over time.

    Args:
        x: The regressors: an array `(n,)` or `(n, k)`; a mapping or frame of named columns, in
            which a number is a constant column; a formula over `data`; or a list with one of
            those for each series. Only a formula has an implicit intercept. It loses that when
            another component, even a common one, has a diffuse level on all the same series.
        data: The variables of a formula, or a list with one table for each series.
        variance: The variance of the steps that make the coefficients random walks. Give one for
            all columns, or a tuple or mapping with one for each.
        prior_cov: The covariance of the coefficients as random effects. A number or `Free()` is
            one variance for independent effects.
        profile: Whether to maximise the likelihood over the coefficients instead of integrating
            them out. That gives the ordinary likelihood instead of the restricted one, so that
            AIC can choose between regressors.
        name: The component's name in results. This and the remaining arguments are those of
            every `Component`.
    """

    x: Tensor | PerSeries
    variance: StoredValue | tuple[StoredValue, ...]
    prior_cov: StoredValue | None
    profile: bool = eqx.field(static=True, default=False, kw_only=True)
    _variance_by_state: ClassVar[bool] = True
    _sized_by: ClassVar[str] = "number of columns in x"

    def __init__(
        self,
        x: Regressors,
        data: Table | Sequence[Table] | None = None,
        variance: Value | Mapping[str, Value] = 0,
        prior_cov: Value = None,
        *,
        profile: bool = False,
        name: str | None = None,
        series: SeriesChoice = None,
        common: bool = False,
        a1: Value = None,
        P1: Prior = None,
        diffuse: Flags = None,
    ) -> None:
        if prior_cov is not None and P1 is not None:
            raise ValueError("Regression takes prior_cov or P1, not both: they mean the same.")
        self._set(
            name=name,
            series=to_series(series),
            common=to_common(common),
            diffuse=to_diffuse(diffuse),
            a1=to_mean(a1),
            P1=to_covariance(P1),
        )
        self.prior_cov = None if prior_cov is None else to_variance(prior_cov, "prior_cov")
        self.profile = to_flag(profile, "Regression's profile")
        any_diffuse = self._prior_covariance() is None if diffuse is None else np.any(diffuse)
        if profile and not any_diffuse:
            raise ValueError(
                "profile=True is for coefficients without a prior. Drop it, or drop prior_cov, P1 "
                "and diffuse=False. Random effects need a Regression of their own."
            )

        self.x, columns = _read_regressors(x, data)
        if common and len({c.names for c in columns}) > 1:
            raise ValueError("With common=True every series needs the same regressor columns.")
        self._set(_labels=Labels(columns=columns))

        self._record_series_labels(variance)
        if isinstance(variance, Mapping):
            variance = _variances_by_position(variance, columns)
        if isinstance(variance, tuple):
            self.variance = self._read_variances(variance)
        else:
            self.variance = self._read_variance(variance)

    def block(self) -> Block:
        """Return the system matrices for one series."""
        (x,) = self._designs()
        k = x.shape[-1]
        Z = x[:, None] if x.ndim == 2 else x
        return Block(Z=Z, T=np.eye(k), variance=self.variance, state_names=range(k))

    def _block_sizes(self, width: int) -> BlockSizes:
        k = self._column_count()
        return BlockSizes(states=k, disturbances=k)

    def _designs(self) -> tuple[Tensor, ...]:
        """Return the design matrix of each series, or the one that they share.

        A design is (n, k), or a vector if all its columns are constant.
        """
        return self.x.values if isinstance(self.x, PerSeries) else (self.x,)

    def _column_count(self) -> int:
        """Return the number of regressors of the first series."""
        return self._designs()[0].shape[-1]

    def _prior_covariance(self) -> Prior:
        return self.P1 if self.prior_cov is None else self.prior_cov

    def _profiled_states(self, m: int) -> Bool[np.ndarray, " m"]:
        return np.full(m, self.profile)

    def _has_level(self) -> bool:
        columns = self._labels["columns"] or ()
        return bool(columns) and all(map(_has_intercept, columns)) and self._starts_diffuse()

    def _without_intercept(self) -> "Regression":
        """Return the regression without its formula's intercept, which is the first column."""
        columns = self._labels["columns"]
        column_count = len(columns[0].names)
        if column_count == 1:
            raise ValueError(_why_only_an_intercept(columns[0]))
        designs = tuple(to_leaf(np.asarray(x)[:, 1:], "x") for x in self._designs())
        variance = self.variance
        indexes = self._labels["variances"]
        if isinstance(variance, tuple) and len(variance) == column_count:
            if is_unknown_or_nonzero(variance[0]):
                warn(
                    "Regression's variance for the intercept has no effect, because another "
                    "component's diffuse level takes the intercept's place. Set it to 0, and give "
                    "the variance to that component."
                )
            variance = variance[1:]
            indexes = None if indexes is None else indexes[1:]
        remaining_columns = tuple(c._replace(names=c.names[1:]) for c in columns)
        return replace(
            self,
            x=PerSeries(designs) if isinstance(self.x, PerSeries) else designs[0],
            variance=variance,
            _labels=self._labels.updated(columns=remaining_columns, variances=indexes),
        )

    def _input_fields(self) -> Container[str]:
        return ("x",)

    def _has_time_axis(self, field: str, value: Tensor, width: int) -> bool:
        if field == "x":
            return value.ndim == 2
        return super()._has_time_axis(field, value, width)

    def _with_time_axis(self, field: str, value: Tensor, width: int) -> Tensor:
        if field == "x":
            return value.reshape(-1, value.shape[-1])
        return super()._with_time_axis(field, value, width)

    def _constant_sizes(self, width: int) -> tuple[int, ...]:
        # With one set of states, a vector of variances may run over the columns.
        copies = self._state_set_count(width)
        return (1, self._column_count()) if copies == 1 else (copies,)

    def _describe_field(self, field: str, value: object) -> str:
        columns = self._labels["columns"]
        if field != "x" or not columns:
            return super()._describe_field(field, value)
        names = list(dict.fromkeys(name for c in columns for name in c.names))
        if len(names) > _MOST_PRINTED_COLUMNS:
            names = [*names[:_MOST_PRINTED_COLUMNS], "..."]
        return f"[{', '.join(names)}]"

    def _role(self, field: str, entry: int | None, unknown: Unknown, width: int) -> Role:
        copies = self._state_set_count(width)
        k = self._column_count()

        def variances(scale: DataScale, fraction: float, by_column: bool) -> Array:
            return fraction * pooled(self._squared_units(scale, entry, by_column), copies)

        def guess_mean(scale: DataScale) -> tuple[float, Array]:
            return 0.0, jnp.sqrt(variances(scale, _PRIOR_SHARE, by_column=True))

        if field == "a1":
            return Role(field, "real", guess_mean, shape=(k,), copies=copies)

        # What remains is the variance of the steps, or that of the prior. One number serves all
        # columns unless the unknown has entries to tell them apart. With several sets of states,
        # the entries of the steps' variance run over the series instead.
        is_step = field == "variance"
        is_one_number = entry is not None or (
            isinstance(unknown, Free) and not given_shape(unknown)
        )
        runs_over_series = is_step and copies > 1
        by_column = not is_one_number and not runs_over_series

        def guess_variance(scale: DataScale) -> tuple[Array, Array]:
            start = variances(scale, _STEP_SHARE if is_step else _PRIOR_SHARE, by_column)
            return start, start

        return Role(
            name=field if entry is None else f"{self._column_name(entry)}.variance",
            kind="variance",
            guess=guess_variance,
            shape=(k,) if by_column else (),
            copies=copies,
            wrapped=not is_step,
        )

    def _column_name(self, j: int) -> str:
        columns = self._labels["columns"]
        return columns[0].names[j] if columns else str(j)

    def _squared_units(self, scale: DataScale, column: int | None, by_column: bool) -> Array:
        """Return, for each series, the square of a coefficient that moves it by a typical change.

        Args:
            scale: The summary of the component's series.
            column: The one regressor to consider, or None for all of them.
            by_column: Whether to give a value for each regressor, instead of one for all together.
        """

        def of_series(x: Tensor, seen: Bool[Array, " n"], spread: Float[Array, ""]) -> Array:
            if column is not None:
                x = x[..., column : column + 1]
            observed = jnp.where(seen[:, None], x.reshape(-1, x.shape[-1]), 0)
            squares = jnp.sum(observed**2, axis=0)
            if not by_column:
                squares = jnp.sum(squares)
            return safe_divide(spread * jnp.sum(seen), squares, spread)

        # A design that the series share is repeated for each of them.
        p = len(scale.spread)
        designs = self._designs()
        repeated = list(itertools.islice(itertools.cycle(designs), p))
        if p % len(designs) == 0 and len({x.shape for x in designs}) == 1:
            return jax.vmap(of_series)(stack(repeated), scale.seen.T, scale.spread)
        return stack(list(map(of_series, repeated, scale.seen.T, scale.spread)))


def _read_regressors(
    x: Regressors, data: Table | Sequence[Table] | None
) -> tuple[Tensor | PerSeries, tuple[Columns, ...]]:
    """Return one design matrix, or one for each series if an argument is a list, and the labels."""
    xs: Sequence[Regressors]
    tables: Sequence[PyTree]
    _refuse_empty(x, "x")
    _refuse_empty(data, "data")
    if is_listed(x):
        xs = x
        tables = data if isinstance(data, list | tuple) else [data] * len(x)
    elif isinstance(data, list | tuple):
        xs = [x] * len(data)
        tables = data
    else:
        design, labels = read_design(x, cast(Table | None, data))
        return design, (labels,)
    if len(tables) != len(xs):
        raise ValueError(f"Regression has {len(xs)} entries in x, but {len(tables)} in data.")
    designs, columns = zip(*map(read_design, xs, tables), strict=True)
    return PerSeries(designs), columns


def _refuse_empty(value: object, name: str) -> None:
    """Raise for a list without entries, or an array without rows. A frame still has its columns."""
    is_empty_list = isinstance(value, list | tuple) and not value
    has_no_rows = not is_frame(value) and getattr(value, "shape", ())[:1] == (0,)
    if is_empty_list or has_no_rows:
        raise ValueError(f"Regression's {name} is empty. It needs a row for each time point.")


def _why_only_an_intercept(columns: Columns) -> str:
    """Return the error message for a formula that has no column left beside another level."""
    terms = [str(term) for term in cast(Foreign, columns.coding).formula if str(term) != "1"]
    if not terms:
        return (
            "Regression's formula has only an intercept, and another component already has "
            "a diffuse level. Remove one of them."
        )
    return (
        f"Regression's formula gives no column for {', '.join(terms)}, because a factor has only "
        "one level in these data. Make it a pandas Categorical that lists all its levels, or give "
        "the formula the rows that have the others too."
    )


def _has_intercept(columns: Columns) -> bool:
    """Return whether the columns come from a formula, and start with its intercept."""
    return columns.coding is not None and columns.names[0] == _INTERCEPT


def _variances_by_position(
    variances: Mapping[str, Value], columns: Sequence[Columns]
) -> tuple[Value, ...]:
    """Order variances by the columns that they name. A column that is not named gets 0."""
    names = columns[0].names
    for name in variances:
        choose("regressor in variance", name, names)
        if any(name in c.names and c.names.index(name) != names.index(name) for c in columns):
            raise ValueError(
                f"Regression's variance names {name!r}, which is not at the same position "
                "for every series. Give each series its columns in the same order."
            )
    return tuple(variances.get(name, 0) for name in names)
