"""Numbers are numbers in every dtype and container, and factors have a limited size."""

import decimal
import fractions
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxssm import Gaussian, Model, Regression, Trend
from jaxssm._batch.reading import read_batch, read_each
from jaxssm._inputs.series import read_data
from jaxssm._model.binding import bind
from jaxssm._model.reader import Reader

RNG = np.random.default_rng(0)
X = RNG.integers(20, 100, 12)
Y = RNG.normal(size=12)
CELLS = X.tolist()
DECIMALS = [decimal.Decimal(x) for x in CELLS]
DAYS = pd.date_range("2021-03-01", periods=12)
FORMULA = "0 + x + I(x**2) + I(10 - x) + x:z"
DESIGN = np.c_[X, X**2, 10 - X, X * X]

COLUMNS = {
    "int8": pd.Series(X, dtype="int8"),
    "uint8": pd.Series(X, dtype="uint8"),
    "float16": pd.Series(X.astype("float16")),
    "nullable": pd.Series(X, dtype="Int8"),
    "objects": pd.Series(CELLS, dtype=object),
    "fractions": pd.Series([fractions.Fraction(x) for x in CELLS]),
    "decimals": pd.Series(DECIMALS),
    "sparse": pd.Series(X).astype(pd.SparseDtype("int8", 0)),
    "arrow in pandas": pd.Series(X, dtype="int8[pyarrow]"),
    "arrow decimals in pandas": pd.Series(DECIMALS, dtype=pd.ArrowDtype(pa.decimal128(5, 2))),
    "polars": pl.Series(CELLS, dtype=pl.Int8),
    "polars decimals": pl.Series(DECIMALS),
    "arrow": pa.chunked_array([CELLS], pa.int8()),
    "arrow decimals": pa.array(DECIMALS),
}
TABLES = {"arrow": pa.table, "batch": pa.RecordBatch.from_pydict, "lazy": pl.LazyFrame}


def with_level(*regression):
    return Model(Trend(variance=1.0) + Regression(*regression), Gaussian(1.0))


def future_rows(model, future, rows=12):
    [patch] = Reader(model, 1, None, "future", complete=True).read(future, rows).values()
    return patch.values


def each_rows(model, ys, each):
    batch, each = read_batch(ys, each, "id", "time", "value")
    [patch] = read_each(model, batch, each, 1).values()
    return patch.values


@pytest.mark.parametrize("name", COLUMNS)
def test_numbers_of_any_dtype(name):
    data = {"x": COLUMNS[name], "z": COLUMNS[name]}
    assert_array_equal(read_data(COLUMNS[name]).values, X)
    assert_array_equal(Regression(data).x, np.c_[X, X])
    assert_array_equal(Regression(FORMULA, data).x, DESIGN)
    model = with_level(FORMULA, {"x": Y, "z": Y})
    assert_array_equal(future_rows(model, data), DESIGN)
    assert_array_equal(each_rows(model, [Y], {key: [x] for key, x in data.items()}), [DESIGN])


@pytest.mark.parametrize(
    "column",
    [
        pd.Series([decimal.Decimal("1.5"), None, 2]),
        pd.Series([1.5, pd.NA, 2], dtype="Float32"),
        pd.Series([1.5, None, 2], dtype="double[pyarrow]"),
        pd.Series([1.5, np.nan, 2], dtype="Sparse[float]"),
    ],
)
def test_missing_numbers_of_any_dtype(column):
    assert_array_equal(Regression("0 + x", {"x": column}).x[:, 0], [1.5, np.nan, 2])
    assert_array_equal(read_data(column).values, [1.5, np.nan, 2])


def test_large_integers_do_not_overflow():
    x = X * 10**9
    design = Regression("0 + np.log(x**2) + I(x**-1) + x:z", {"x": x, "z": x}).x
    assert_allclose(design, np.c_[2 * np.log(x), 1 / x, (1.0 * x) ** 2], rtol=1e-14)


def test_integers_stay_integers_where_that_matters():
    k = np.arange(12, dtype="int8") % 3
    weights = np.array([0.5, 1.5, 4, 8, 16])
    regression = Regression("0 + C(2 * k) + I(weights[2 * k]) + I(3 * (k.astype(str) == '1'))")
    names = regression._labels["columns"][0].names
    assert not any(".0" in name for name in names)
    assert_array_equal(regression.x, np.c_[np.eye(3)[k], weights[2 * k], 3 * (k == 1)])


@pytest.mark.parametrize("dtype", [bool, "boolean", "Sparse[bool]", "bool[pyarrow]"])
def test_booleans_are_one_column_and_can_be_negated(dtype):
    flag = pd.Series(X > 50).astype(dtype)
    assert_array_equal(Regression("0 + I(~flag)", {"flag": flag}).x[:, 0], X <= 50)


@pytest.mark.parametrize(
    "term", ["I(np.where(x > 50, 'hi', 'lo'))", "np.where(2*x > 100, 'a', 'b')"]
)
def test_a_term_that_makes_text_is_a_factor(term):
    assert_array_equal(Regression(term, {"x": X}).x, np.c_[np.ones(12), X <= 50])
    assert_array_equal(future_rows(with_level(term, {"x": X}), {"x": [1, 2]}, 2), [[1], [1]])


@pytest.mark.parametrize("name", TABLES)
def test_arrow_tables_and_lazy_frames(name):
    table = TABLES[name]
    days = list(DAYS.date)
    values, labels = read_data(table({"day": days[::-1], "y": Y[::-1]}))
    assert_array_equal(values[:, 0], Y)
    assert list(labels.index) == list(DAYS)

    dated = table({"day": days[::-1], "x": X[::-1]})
    undated = table({"x": X})
    for regression in ((dated,), (undated,), ("x", dated), ("x", undated)):
        bound = bind(with_level(*regression), pd.Series(Y, DAYS))
        assert_array_equal(bound.model.components[1].x[:, 0], X)
    assert_array_equal(Regression([undated, undated]).x.values[1][:, 0], X)

    model = with_level({"x": 0})
    for future in (undated, {"regression": undated}):
        assert_array_equal(future_rows(model, future)[:, 0], X)
    keys = {"id": ["a"] * 12, "time": days}
    long = table({**keys, "value": Y, "x": X})
    for each in (["x"], table({**keys, "x": X})):
        assert_array_equal(each_rows(model, long, each)[0, :, 0], X)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("order", "order has 20000 levels.*at most 2000.*an id"),
        ("C(price)", r"C\(price\) has 20000 levels.*leave out C\(\)"),
        ("text", "text has 20000 levels.*the cell 'n/a'"),
        ("C(a):C(b)", r"C\(a\):C\(b\) has 10000 levels.*interaction"),
    ],
)
def test_a_factor_with_too_many_levels_is_refused_before_it_is_coded(formula, message):
    rows = np.arange(20_000)
    data = pd.DataFrame({"price": rows + 0.5, "a": rows % 100, "b": rows // 200})
    data["order"] = "no" + rows.astype(str).astype(object)
    data["text"] = data["price"].astype(str).mask(rows == 7, "n/a")
    Regression("a", data[:3])
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            Regression(formula, data)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 50e6
