"""Make regressors from a formula, for the sample and for other rows such as those of a forecast."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeGuard, cast

import numpy as np

from .._base.extras import Foreign, Frame, Index, is_from, require
from .arrays import collect, index_of, is_frame, to_numbers
from .columns import Columns, common_index, on_shared_dates
from .encoding import encode, refuse_traced, variables_of
from .factor_levels import warn_of_misread_numbers
from .formula_dtypes import levels_of, with_formula_dtype, with_formula_dtypes
from .kinds import Numbers, Table
from .scopes import Scope, callers_names
from .tables import as_pandas, as_pandas_frame, date_columns, stamps_of
from .terms import factors_of, with_powers, without_left_side
from .time.clock import is_dated
from .time.counting import counts_time
from .time.matching import Stamps
from .time.spellings import read_time

_PUT_IN_DATA = "Use center() or scale(), or put the transformed variable in the data."
# Two codings of a row agree if they differ by at most this share of the column's largest value.
_ROUNDING = 1e-9


class _FormulaInputs(NamedTuple):
    """Everything that the names in a formula refer to.

    Attributes:
        frame: The columns of the data, and the caller's vectors of the same length.
        labels: The pandas index that those came with.
        names: The caller's other values, such as functions and constants.
    """

    frame: Frame
    labels: Index | None
    names: dict[str, object]


def from_formula(formula: str, data: Table | None) -> tuple[np.ndarray, Columns]:
    """Return the design matrix of a formula, and the record that is needed to code other rows."""
    formulaic = require("formulaic", "A formula")
    right_side = without_left_side(formula)
    inputs = _gather_inputs(formula, data)
    stamps = Stamps(index=inputs.labels, columns=stamps_of(inputs.frame).columns)
    # The formula sees the rows in the order of time, so that a lag is a lag in time.
    order = _time_order(stamps, len(inputs.frame))
    sample = inputs.frame.iloc[order].reset_index(drop=True)
    try:
        parsed = formulaic.Formula(with_powers(right_side, inputs.names))
    except formulaic.errors.FormulaicError as error:
        raise ValueError(f"The formula {formula!r} cannot be evaluated: {error}") from error
    matrix, coding = encode(formulaic.ModelSpec(formula=parsed), sample, inputs.names)
    sample = sample[variables_of(coding, sample)]
    terms_by_name = {factor.expr for factor in factors_of(coding)}
    for name in sorted(terms_by_name & set(sample.columns)):
        warn_of_misread_numbers(name, sample[name])
    columns = Columns(
        names=tuple(coding.column_names),
        index=inputs.labels,
        coding=coding,
        levels={name: levels_of(sample[name]) for name in sample.columns},
        dates=stamps.columns,
        scope=Scope(inputs.names) if inputs.names else None,
    )
    if not _is_by_row(columns, sample, matrix, thorough=True):
        columns = columns._replace(by_row=False, sample=sample, order=order)
    return matrix[np.argsort(order)], columns


def _gather_inputs(formula: str, data: Table | None) -> _FormulaInputs:
    """Collect what a formula refers to, from the data and from the caller's code."""
    pandas = require("pandas", "A formula")
    provided = require("formulaic.transforms", "A formula").TRANSFORMS
    given, index = _columns_of(data)
    names = callers_names(formula, given.keys(), provided)
    refuse_traced((given, list(names.values())))

    lengths = {name: _vector_length(value) for name, value in names.items()}
    n = max(map(_vector_length, given.values()), default=0) or max(lengths.values(), default=0)
    if data is None and not n:
        raise ValueError(f"The formula {formula!r} needs data=, a frame or mapping of columns.")
    # A vector with a value for each row is a variable, unless it is the option of a function.
    vectors = {}
    for name, length in lengths.items():
        if 0 < length == n and not re.search(rf"\w\s*=\s*{name}\b", formula):
            vectors[name] = collect(names.pop(name))
    variables = {**given, **vectors}

    shared_index = common_index(vectors if index is None else variables)
    if shared_index is not None:
        index = shared_index
    unlabelled = {
        name: as_pandas(value).array if _is_column(value) else value
        for name, value in variables.items()
    }
    frame = pandas.DataFrame(unlabelled, index=range(len(data)) if is_frame(data) else None)
    return _FormulaInputs(frame=with_formula_dtypes(frame), labels=index, names=names)


def _columns_of(data: Table | None) -> tuple[Mapping[str, Numbers], Index | None]:
    """Return the columns of the data by name, and their index. Repeated names are left out."""
    if data is None:
        return {}, None
    if is_frame(data):
        frame = as_pandas_frame(data)
        distinct = frame.loc[:, ~frame.columns.duplicated(keep=False)]
        return {name: distinct[name] for name in distinct.columns}, index_of(data)
    given = dict(cast(Mapping[str, Numbers], data))
    columns = on_shared_dates({name: collect(column) for name, column in given.items()})
    return columns, common_index(columns)


def _is_column(value: object) -> TypeGuard[Frame]:
    return is_from(value, "pandas", "Series") or is_from(value, "polars", "Series")


def _vector_length(value: object) -> int:
    """Return the length of a vector, and 0 for anything else."""
    if isinstance(value, list | tuple | range):
        return len(value)
    shape = getattr(value, "shape", ())
    return shape[0] if isinstance(shape, tuple) and len(shape) == 1 else 0


def _time_order(stamps: Stamps, n: int) -> np.ndarray:
    """Order the rows from earliest to latest, if their labels tell. Undated rows come last."""
    candidates = [] if stamps.index is None else [stamps.index]
    if len(stamps.columns) == 1:
        candidates.append(stamps.columns[0])
    for labels in candidates:
        times, _ = read_time(labels)
        if times is None:
            continue
        known = times.dropna()
        if len(known) and known.is_unique and (is_dated(known) or counts_time(known)):
            has_time = np.asarray(times.notna())
            return np.append(np.flatnonzero(has_time)[known.argsort()], np.flatnonzero(~has_time))
    return np.arange(n)


def _is_by_row(columns: Columns, frame: Frame, matrix: np.ndarray, *, thorough: bool) -> bool:
    """Test whether a formula codes each row of a frame without looking at the others.

    The rows are coded again in reverse, and if `thorough` also in parts, and compared with
    `matrix`. A formula that only names its variables needs no test.
    """
    factors = factors_of(cast(Foreign, columns.coding))
    if len(frame) < 2 or all(factor.eval_method.value != "python" for factor in factors):
        return True
    rows = np.arange(len(frame))
    trials = [rows[::-1]]
    if thorough:
        third = len(rows) // 3
        complete = np.flatnonzero(np.isfinite(matrix).all(axis=1))
        by_size = complete[np.argsort(abs(matrix[complete]).sum(axis=1))]
        # Single rows come last. A statistic such as a variance may warn of them, but it has
        # usually failed an earlier trial by then.
        trials += [rows[third:], rows[:third], by_size[:1], by_size[-1:]]
    with np.errstate(all="ignore"):
        try:
            return all(
                _agrees(_code(columns, frame.iloc[trial]), matrix, trial)
                for trial in trials
                if len(trial)
            )
        except (ValueError, IndexError):
            return False


def _agrees(coded: np.ndarray, matrix: np.ndarray, rows: np.ndarray) -> bool:
    """Return whether `coded` equals some rows of a matrix, up to rounding in each column."""
    finite = np.isfinite(matrix)
    if not np.array_equal(np.isfinite(coded), finite[rows]):
        return False
    coded = np.where(finite[rows], coded, 0)
    matrix = np.where(finite, matrix, 0)
    tolerance = _ROUNDING * abs(matrix).max(axis=0, keepdims=True)
    return bool(np.all(abs(coded - matrix[rows]) <= tolerance))


def _code(columns: Columns, frame: Frame) -> np.ndarray:
    """Evaluate the formula on a frame, without a leading intercept that `columns` has lost."""
    matrix, _ = encode(cast(Foreign, columns.coding), frame, columns.scope)
    return matrix[:, -len(columns.names) :]


def recode(columns: Columns, frame: Frame) -> np.ndarray:
    """Return a formula's columns for other values of its variables, from `frame_like_sample`.

    If the rows come after the sample, a term such as a lag or a running total carries on from it.
    """
    if columns.sample is not None and columns.seen is not None:
        return _code_after_sample(columns, columns.sample, columns.seen, frame)
    if columns.by_row:
        matrix = _code(columns, frame)
        # A sample that is all zeros, say, can hide that a term reads other rows.
        if _is_by_row(columns, frame, matrix, thorough=False):
            return matrix
    raise ValueError(
        "The formula makes a row from other rows, as with a lag or a mean, and these rows do not "
        f"follow on from its data. {_PUT_IN_DATA}"
    )


def frame_like_sample(
    columns: Columns, variables: dict[str, np.ndarray], rows: int, title: Callable[[str], str]
) -> Frame:
    """Put new values in a frame, as numbers or as the levels that the sample has.

    `title` gives what messages call a variable.
    """
    pandas = require("pandas", "A formula")
    frame = pandas.DataFrame(variables, index=range(rows))
    for name, levels in (columns.levels or {}).items():
        column = frame[name]
        if levels is None:
            frame[name] = _as_numbers_or_dates(column, title(name))
            continue
        unseen = column[column.notna() & ~column.isin(levels)].tolist()
        if unseen:
            raise ValueError(f"{title(name)} has a level that the sample lacks: {unseen[0]!r}.")
        frame[name] = pandas.Categorical(column, levels, ordered=True)
    return frame


def _as_numbers_or_dates(column: Frame, title: str) -> Frame | np.ndarray:
    """Convert new values of a variable that is no factor, and refuse text that spells no dates."""
    if column.dtype == object:
        column = column.where(column.notna(), np.nan).infer_objects()
    column = with_formula_dtype(column)
    if column.dtype.kind != "O" or date_columns(column.to_frame()):
        return column
    return np.asarray(to_numbers(column, title))


def _code_after_sample(columns: Columns, sample: Frame, seen: int, frame: Frame) -> np.ndarray:
    """Code rows that follow the first `seen` of the sample, if those keep their values."""
    pandas = require("pandas", "A formula")
    factor_dtypes = {
        name: sample[name].dtype for name, levels in (columns.levels or {}).items() if levels
    }
    joined = pandas.concat([sample.iloc[:seen], frame.astype(factor_dtypes)])
    try:
        matrix = _code(columns, joined)
    except (ValueError, IndexError) as error:
        raise ValueError(
            f"The formula makes a row from other rows, and cannot take new ones. {error} "
            f"{_PUT_IN_DATA}"
        ) from None
    if not _agrees(matrix[:seen], _code(columns, sample), np.arange(seen)):
        raise ValueError(
            "The formula makes a row from other rows, as with a mean or a lead, so new rows would "
            f"change those of the sample. {_PUT_IN_DATA}"
        )
    return matrix[seen:]
