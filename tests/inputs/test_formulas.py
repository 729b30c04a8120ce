"""Formulas: factors, the caller's names, terms that read other rows, and missing values."""

import math
import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxssm as ssm
from jaxssm import Gaussian, Model, Regression, Trend

pytestmark = pytest.mark.usefixtures("unoptimised")
RNG = np.random.default_rng(0)
X = RNG.normal(size=26)
Y = RNG.normal(size=24).cumsum()
Y[[0, 5]] = np.nan
MONTHS = pd.date_range("2001-01-01", periods=26, freq="MS")
CODES = ["2", "10", "1"] * 8


def ahead(regression, future, y=Y):
    model = Model(Trend(variance=1.0) + regression, Gaussian(1.0))
    return ssm.forecast(model, y, 2, future=future).mean


def by_hand(column):
    return ahead(Regression({"z": np.asarray(column)[:24]}), {"z": np.asarray(column)[24:]})


def names(regression):
    model = Model(regression, Gaussian(1.0))
    states = model.state_space(np.zeros(len(regression.x))).state_names
    return tuple(state.removeprefix("regression.") for state in states)


def hinge(x, at):
    return np.maximum(x - at, 0)


@pytest.mark.parametrize(
    ("column", "levels"),
    [
        (pd.Series(CODES, dtype=object), ("10", "2")),
        (pd.Series(CODES, dtype="string"), ("10", "2")),
        (pd.Series(pd.Categorical(CODES, ["10", "2", "1"], ordered=True)), ("2", "1")),
        (pl.Series(CODES), ("10", "2")),
        (pl.Series(CODES, dtype=pl.Categorical), ("10", "2")),
        (pl.Series(CODES, dtype=pl.Enum(["10", "2", "1"])), ("2", "1")),
    ],
)
def test_factors_in_every_dtype_keep_their_order(column, levels):
    frame = pd.DataFrame if isinstance(column, pd.Series) else pl.DataFrame
    expected = ahead(Regression("k", {"k": CODES}), {"k": CODES[:2]})
    for data in (frame({"k": column}), {"k": column}):
        regression = Regression("k", data)
        assert names(regression) == ("Intercept", *(f"k[T.{level}]" for level in levels))
        assert_allclose(ahead(regression, frame({"k": column[:2]})), expected)


@pytest.mark.parametrize("formula", ["C(k)", "C(k, contr.sum)", "k.astype(str)"])
@pytest.mark.parametrize("action", ["ignore", "error"])
def test_an_unseen_level_is_refused_under_any_warning_filter(formula, action):
    regression = Regression(formula, {"k": [0, 1, 2] * 8})
    with warnings.catch_warnings(action=action):
        with pytest.raises(ValueError, match=r"level that the sample lacks.*7"):
            ahead(regression, {"k": [1, 7]})
        with pytest.raises(ValueError, match=r"level that the sample lacks.*2"):
            Regression("C(k, levels=[0, 1])", {"k": [0, 1, 2] * 8})


def test_a_level_in_an_incomplete_row_is_not_unseen():
    k = np.where(np.isnan(Y), 7, np.arange(24) % 2)
    x = np.where(np.isnan(Y), np.nan, X[:24])
    assert Regression("C(k, levels=[0, 1]) + x", {"k": k, "x": x}).x.shape == (24, 3)


def test_a_formula_is_evaluated_under_the_callers_warning_filters():
    filters = []

    def note_filters(x):
        filters.append(list(warnings.filters))
        return x

    regression = Regression("note_filters(x)", {"x": X[:24]})
    assert_allclose(ahead(regression, {"x": X[24:]}), by_hand(X))
    assert filters
    assert all(seen == warnings.filters for seen in filters)


def test_a_formula_sees_its_callers_names_as_they_were():
    knot, scale, z = 0.25, 2.0, X[:24]
    regression = Regression("I(hinge(x, knot) * math.pi / scale)", {"x": X[:24]})
    column = hinge(X, knot) * math.pi / scale
    knot = 9.0
    for each in (regression, pickle.loads(pickle.dumps(regression))):
        assert_allclose(ahead(each, {"x": X[24:]}), by_hand(column))
    for each in (Regression("z"), Regression("z", pd.DataFrame({"unused": 2 * z}))):
        assert_allclose(ahead(each, {"z": X[24:]}), by_hand(X))
    assert_allclose(ahead(Regression("scale(z)", {"z": X[:24]}), {"z": X[24:]}), by_hand(X))
    with pytest.raises(ValueError, match="needs data="):
        Regression("absent")


def test_formulas_on_other_data_have_one_structure():
    first, second = (Regression("x + np.exp(x)", {"x": x}) for x in (X[:24], X[2:]))
    assert jax.tree.structure(first) == jax.tree.structure(second)


@pytest.mark.parametrize(
    ("formula", "column"),
    [
        ("np.cumsum(x)", np.cumsum(X)),
        ("lag(x)", np.append(np.nan, X[:-1])),
        ("center(lag(x))", np.append(np.nan, X[:-1])),
        ("I(x.diff().fillna(0))", np.diff(X, prepend=X[0])),
        ("I(x / x.abs().max())", X),
    ],
)
def test_a_term_that_reads_earlier_rows_is_continued(formula, column):
    expected = by_hand(column)
    assert_allclose(ahead(Regression(formula, {"x": X[:24]}), {"x": X[24:]}), expected)
    table, y = pd.DataFrame({"x": X}, MONTHS)[::-1], pd.Series(Y, MONTHS[:24])
    assert_allclose(ahead(Regression(formula, table), table, y), expected)


@pytest.mark.parametrize("formula", ["I(x / x.max())", "I(x.shift(-1).fillna(0))", "I(x.rank())"])
def test_a_term_that_new_rows_would_change_is_refused(formula):
    with pytest.raises(ValueError, match="other rows"):
        ahead(Regression(formula, {"x": X[:24]}), {"x": [9.0, -9.0]})


def test_a_lag_needs_rows_in_the_order_of_time():
    y = pd.Series(Y, MONTHS[:24])[::-1]
    with pytest.raises(ValueError, match="not in the order of y's time points"):
        ahead(Regression("lag(x)", {"x": X[23::-1]}), {"x": 0}, y)
    with pytest.raises(ValueError, match="other rows"):
        ahead(Regression("np.cumsum(x)", {"x": np.zeros(24)}), {"x": 1})


def test_a_caret_is_a_power():
    t, k = np.arange(1, 25), 3
    assert_allclose(Regression("0 + I(2 * t^2 + 1) + {t^k}", {"t": t}).x, np.c_[2 * t**2 + 1, t**k])
    assert len(names(Regression("(t + x)^2", {"t": t, "x": X[:24]}))) == 4
    assert names(Regression("0 + I(s == 'a^b')", {"s": ["a^b", "c"]})) == ("I(s == 'a^b')",)
    with pytest.raises(ValueError, match="for a power, or !="):
        Regression("I(a ^ b)", {"a": t > 3, "b": t > 5})
    with pytest.warns(UserWarning, match=r"write I\(t\*\*2\)"):
        Regression("t + t^2", {"t": t})


@pytest.mark.parametrize("formula", ["x", "center(x)", "scale(x)", "standardize(x)", "poly(x, 1)"])
@pytest.mark.parametrize("dtype", [float, "Float64"])
def test_a_missing_value_does_no_harm_where_y_is_missing(formula, dtype):
    x = pd.Series(np.where(np.isnan(Y), np.nan, X[:24]), dtype=dtype)
    assert_allclose(ahead(Regression(formula, {"x": x}), {"x": X[24:]}), by_hand(X))


@pytest.mark.parametrize(
    "formula", ["day", "C(day)", "I(day == 'b')", "I(day.isin(['b']))", "I(x > 0)", "flag"]
)
@pytest.mark.parametrize(
    "frame", [pd.DataFrame, pl.DataFrame, lambda x: pd.DataFrame(x).convert_dtypes()]
)
def test_a_missing_value_is_never_a_level(formula, frame):
    def table(n, hole):
        columns = {"day": ["a", "b"] * 12, "x": X[:24].tolist(), "flag": (X[:24] > 0).tolist()}
        return frame(
            {k: [None if i == hole else v[i] for i in range(n)] for k, v in columns.items()}
        )

    expected = ahead(Regression(formula, table(24, None)), table(2, None))
    assert_allclose(ahead(Regression(formula, table(24, 5)), table(2, None)), expected)
    with pytest.raises(ValueError, match=r"row 6.*NaN or absent"):
        ahead(Regression(formula, table(24, 6)), table(2, None))
    with pytest.raises(ValueError, match="missing value"):
        ahead(Regression(formula, table(24, None)), table(2, 1))


def test_a_formula_may_say_what_a_missing_value_means():
    x = np.where(np.arange(24) == 7, np.nan, X[:24])
    column = np.where(np.arange(26) == 7, 0, X)
    assert_allclose(ahead(Regression("I(x.fillna(0))", {"x": x}), {"x": X[24:]}), by_hand(column))
