"""Make regressors from a formula, for the sample and for other rows."""

import re
import warnings
from collections.abc import Mapping
from typing import cast

import numpy as np

from .._base.extras import Foreign, Frame, Index, is_from, require
from .arrays import index_of, is_frame
from .columns import Columns, common_index, on_shared_dates
from .encoding import agree, encode, levels_of, plain, refuse_traced, variables_of
from .kinds import Numbers, Table
from .scopes import Scope, callers_names
from .tables import as_pandas, as_pandas_frame, stamps_of
from .terms import with_powers
from .time.clock import is_dated
from .time.counting import counts_time
from .time.matching import Stamps
from .time.spellings import read_time

_PUT_IN_DATA = "Use center() or scale(), or put the transformed variable in the data."


def from_formula(formula: str, data: Table | None) -> tuple[np.ndarray, Columns]:
    """The design matrix of a formula, and what it takes to code other rows."""
    formulaic = require("formulaic", "A formula")
    if formula.rpartition("~")[0].strip():
        raise ValueError(f"The formula {formula!r} must have no left side: y goes to the verb.")
    frame, index, names = _variables(formula, data)
    stamps = Stamps(index, stamps_of(frame).columns)
    # A lag is one in time, in whatever order the rows are.
    order = _time_order(stamps, len(frame))
    sample = frame.iloc[order].reset_index(drop=True)
    try:
        parsed = formulaic.Formula(with_powers(formula.rpartition("~")[2], names))
    except formulaic.errors.FormulaicError as error:
        raise ValueError(f"The formula {formula!r} cannot be evaluated: {error}") from error
    matrix, coding = encode(formulaic.ModelSpec(formula=parsed), sample, names)
    sample = sample[variables_of(coding, sample)]
    columns = Columns(
        names=tuple(coding.column_names),
        index=index,
        coding=coding,
        levels={name: levels_of(sample[name]) for name in sample.columns},
        dates=stamps.columns,
        scope=Scope(names) or None,
    )
    if not _is_by_row(columns, sample, matrix):
        columns = columns._replace(by_row=False, sample=sample, order=order)
    return matrix[np.argsort(order)], columns


def _variables(formula: str, data: Table | None) -> tuple[Frame, Index | None, dict[str, object]]:
    """The data with the caller's vectors beside them, their index, and the caller's other names."""
    pandas = require("pandas", "A formula")
    provided = require("formulaic.transforms", "A formula").TRANSFORMS
    given: Mapping[str, Numbers]
    if is_frame(data):
        frame = as_pandas_frame(data).loc[:, lambda x: ~x.columns.duplicated(keep=False)]
        given, index = {name: frame[name] for name in frame.columns}, index_of(data)
    else:
        given = on_shared_dates(dict(cast(Mapping[str, Numbers], {} if data is None else data)))
        index = common_index(given)
    names = callers_names(formula, given.keys(), provided)
    refuse_traced((given, list(names.values())))
    lengths = {name: n for name, value in names.items() if (n := _length(value))}
    n = max(map(_length, given.values()), default=0) or max(lengths.values(), default=0)
    if data is None and not n:
        raise ValueError(f"The formula {formula!r} needs data=, a frame or mapping of columns.")
    # A vector with a value for each row is a variable, unless it is the option of a function.
    own = {
        name: cast(Numbers, names.pop(name))
        for name, length in lengths.items()
        if length == n and not re.search(rf"\w\s*=\s*{name}\b", formula)
    }
    indexed = {**({} if index is None else given), **own}
    index = index if (shared := common_index(indexed)) is None else shared
    columns = {
        name: as_pandas(value).array if _is_column(value) else value
        for name, value in {**given, **own}.items()
    }
    frame = pandas.DataFrame(columns, index=range(len(data)) if is_frame(data) else None)
    return _plain_frame(frame), index, names


def _is_column(value: object) -> bool:
    return is_from(value, "pandas", "Series") or is_from(value, "polars", "Series")


def _plain_frame(frame: Frame) -> Frame:
    columns = {name: plain(frame[name]) for name in frame.columns}
    return require("pandas", "A formula").DataFrame(columns, index=frame.index)


def _length(value: object) -> int:
    """The length of a vector, and 0 for anything else."""
    if isinstance(value, list | tuple | range):
        return len(value)
    shape = getattr(value, "shape", ())
    return shape[0] if isinstance(shape, tuple) and len(shape) == 1 else 0


def _time_order(stamps: Stamps, n: int) -> np.ndarray:
    """The rows from the earliest to the latest, if their labels tell."""
    for labels in (stamps.index, *(stamps.columns if len(stamps.columns) == 1 else ())):
        times = None if labels is None else read_time(labels)[0]
        if times is None or not len(known := times.dropna()) or not known.is_unique:
            continue
        if is_dated(known) or counts_time(known):
            timed = np.asarray(times.notna())
            return np.append(np.flatnonzero(timed)[known.argsort()], np.flatnonzero(~timed))
    return np.arange(n)


def _is_by_row(columns: Columns, sample: Frame, matrix: np.ndarray, most: int = 5) -> bool:
    """Whether rows are coded the same in another order and without their neighbours.

    It makes at `most` so many trials, and none for a formula that only names its variables.
    """
    factors = [factor for term in cast(Foreign, columns.coding).formula for factor in term.factors]
    if len(sample) < 2 or all(factor.eval_method.value != "python" for factor in factors):
        return True
    rows, complete = np.arange(len(sample)), np.flatnonzero(np.isfinite(matrix).all(axis=1))
    by_size = complete[np.argsort(abs(matrix[complete]).sum(axis=1))]
    trials = [rows[::-1], by_size[:1], by_size[-1:], *np.split(rows, [len(rows) // 3])]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            return all(
                agree(_code(columns, sample.iloc[chosen]), matrix, chosen)
                for chosen in trials[:most]
                if len(chosen)
            )
        except (ValueError, IndexError):
            return False


def _code(columns: Columns, frame: Frame) -> np.ndarray:
    return encode(cast(Foreign, columns.coding), frame, columns.scope)[0][:, -len(columns.names) :]


def recode(columns: Columns, variables: dict[str, np.ndarray], rows: int) -> np.ndarray:
    """A formula's columns for other values of its variables.

    If the rows come after the sample, a term such as a lag or a running total carries on from it.
    """
    pandas = require("pandas", "A formula")
    frame = _plain_frame(pandas.DataFrame(variables, index=range(rows)))
    for name, levels in (columns.levels or {}).items():
        if levels is not None:
            unseen = frame[name][frame[name].notna() & ~frame[name].isin(levels)]
            if len(unseen):
                raise ValueError(f"{name} has a level that the sample lacks: {unseen.iloc[0]!r}.")
            frame[name] = pandas.Categorical(frame[name], levels, ordered=True)
        elif frame[name].dtype == object:
            frame[name] = frame[name].where(frame[name].notna(), np.nan).infer_objects()
    if columns.sample is not None and columns.seen is not None:
        return _continued(columns, columns.sample, columns.seen, frame)
    # A sample that is all zeros, say, can hide that a term reads other rows.
    if columns.by_row and _is_by_row(columns, frame, matrix := _code(columns, frame), most=1):
        return matrix
    raise ValueError(
        "The formula makes a row from other rows, as with a lag or a mean, and these rows do not "
        f"follow on from its data. {_PUT_IN_DATA}"
    )


def _continued(columns: Columns, sample: Frame, seen: int, frame: Frame) -> np.ndarray:
    """Rows that follow the first `seen` of the sample, provided that those keep their values."""
    factors = {name: sample[name].dtype for name, x in (columns.levels or {}).items() if x}
    joined = require("pandas", "A formula").concat([sample.iloc[:seen], frame.astype(factors)])
    try:
        whole = _code(columns, joined)
    except (ValueError, IndexError) as error:
        raise ValueError(
            f"The formula makes a row from other rows, and cannot take new ones. {error} "
            f"{_PUT_IN_DATA}"
        ) from None
    if not agree(whole[:seen], _code(columns, sample), np.arange(seen)):
        raise ValueError(
            "The formula makes a row from other rows, as with a mean or a lead, so new rows would "
            f"change those of the sample. {_PUT_IN_DATA}"
        )
    return whole[seen:]
