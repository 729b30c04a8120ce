"""A message about an input names its cause, and only a remedy that applies."""

import io

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxssm as ssm
from jaxssm import Gaussian, Model, Regression, Trend
from jaxssm._batch.reading import read_batch, read_each
from jaxssm._batch.series_inputs import read_horizons
from jaxssm._inputs.series import read_data
from jaxssm._model.binding import strip

Y = np.random.default_rng(0).normal(size=12)
DAYS = pd.date_range("2021-03-01", periods=14)
IDS = ["north", "south", "west"]
LONG = pd.DataFrame(
    {"id": np.repeat(IDS, 12), "time": np.tile(DAYS[:12], 3), "value": np.tile(Y, 3), "x": 1.0}
)
PLAN = pd.DataFrame({"id": np.repeat(IDS, 2), "time": np.tile(DAYS[12:], 3), "x": 1.0})


def csv(text):
    return pd.read_csv(io.StringIO(text))


def with_level(*regression):
    return Model(Trend(variance=1.0) + Regression(*regression), Gaussian(1.0))


def batch_of(frame, each=None, id="id"):
    return read_batch(frame, each, id, "time", "value")


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (csv("y\n1.5\n2.5\n.\n3\n"), r"'y'.*\('\.'\) in row 2.*na_values=\['\.'\]"),
        (pd.Series([1.0, "-", 2], DAYS[:3]), r"\('-'\) in row 1 \(2021-03-02\).*na_values="),
        (csv('y\n"1,5"\n2\n'), r"\('1,5'\) in row 0.*decimal="),
        (csv("Sales,\ndate,y\n2021-01-01,1\n").iloc[:, 1:], "title.*skiprows="),
        (csv("a;b\n1;2\n3;4\n"), r"\('1;2'\) in row 0.*sep="),
    ],
)
def test_a_misread_table_gets_advice_on_reading_it(y, message):
    with pytest.raises(ValueError, match=message):
        read_data(y)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([1.0, "two", 3], r"\('two'\) in row 1"),
        ("sales.csv", "text"),
        ({"a": 1}, "a dict"),
        (pd.DataFrame({"y": Y, "shop": "north"}), "'shop'.*'north'.*fit_many"),
        (pl.DataFrame({"y": ["1", "2"]}), "Convert the text to numbers"),
        (pd.DataFrame({"y": Y}).iloc[:0], "empty"),
    ],
)
def test_other_inputs_get_no_advice_on_files(y, message):
    with pytest.raises(ValueError, match=message) as caught:
        read_data(y)
    assert "read_csv" not in str(caught.value)


def test_text_among_the_numbers_of_a_formula_is_named():
    price = [*map(str, np.arange(1, 12) + 0.5), "n/a"]
    with pytest.warns(UserWarning, match=r"price is a factor.*'n/a'.*C\(price\)"):
        Regression("price")
    assert Regression("C(price)").x.shape == (12, len(price))
    with pytest.raises(ValueError, match=r"'price'.*\('n/a'\) in row 11"):
        Regression("np.log(price)")


def test_an_infinite_regressor_is_named():
    with pytest.raises(ValueError, match="'b' is inf in row 1"):
        Regression({"a": [1, 2], "b": [1, np.inf]})


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(
    ("heading", "column"),
    [
        ("Year", np.tile(np.arange(2001, 2005), 3)),
        ("year", np.tile([2010, 2000, 2005], 4)),
        ("year", np.full(12, 2020)),
        ("Jahr", np.tile(np.arange(2001, 2007), 2)),
        ("Jahr", np.repeat(np.arange(2001, 2005), 3)),
        ("period", np.tile([202011, 202012, 202101], 4)),
        ("t", np.tile(np.arange(6), 2)),
    ],
)
def test_a_repeated_column_of_time_is_not_silently_a_series(frame, heading, column):
    with pytest.warns(UserWarning, match=f"'{heading}'.*repeats {column.min()}.*fit_many"):
        read_data(frame({heading: column, "y": Y}))


def test_a_year_beside_dates_is_told_and_hours_of_work_are_not():
    with pytest.warns(UserWarning, match="'year'.*Drop it"):
        read_data(pd.DataFrame({"date": DAYS[:12], "year": 2021, "y": Y}))
    assert read_data(pd.DataFrame({"hours": 40 + Y, "y": Y})).values.shape == (12, 2)


@pytest.mark.parametrize("regression", [({"x": 0},), ("x", {"x": Y})])
@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (PLAN[:-1], "no value for 2021-03-14"),
        (PLAN.assign(x=[1.0] * 5 + [np.nan]), r"row 1 \(2021-03-14\)"),
        (PLAN.assign(x=["1"] * 5 + ["?"]), r"\('\?'\) in row 1"),
    ],
)
def test_a_fault_in_the_future_of_a_batch_names_its_series(regression, plan, message):
    batch, _ = batch_of(LONG)
    with pytest.raises(ValueError, match=rf"each\['x'\] for series 'west'.*{message}"):
        read_horizons(with_level(*regression), batch, 1, 2, None, plan)


def test_a_new_level_in_a_batch_names_its_series():
    batch, _ = batch_of(LONG)
    model = with_level("C(x)", {"x": [0, 1] * 6})
    with pytest.raises(ValueError, match=r"'west'.*level that the sample lacks.*7"):
        read_horizons(model, batch, 1, 2, None, PLAN.assign(x=[1] * 5 + [7]))


def test_a_bad_cell_in_a_long_frame_is_found_in_its_series():
    text = LONG["value"].astype(str).mask(LONG.index == 14, "n/a")
    message = r"series 'south'.*\('n/a'\) in row 2 \(2021-03-03\)"
    with pytest.raises(ValueError, match=message):
        batch_of(LONG.assign(value=text))
    with pytest.raises(ValueError, match=message):
        read_each(with_level({"x": 0}), *batch_of(LONG.assign(x=text), ["x"]), 1)


def test_the_keys_of_a_long_frame_are_single_columns():
    with pytest.raises(TypeError, match="id= must name one column"):
        batch_of(LONG.assign(region="a"), id=["region", "id"])
    with pytest.raises(ValueError, match="reset_index"):
        batch_of(LONG.set_index(["id", "time"]))


def test_a_series_with_other_columns_is_named():
    with pytest.raises(ValueError, match=r"series 'b' has the shape \(n, 2\)"):
        batch_of({"a": Y, "b": np.c_[Y, Y]})


@pytest.mark.parametrize("model", [with_level({"x": 0}), Model(Trend(variance=1.0), Gaussian(1.0))])
def test_the_stacked_model_of_a_batch_is_refused(model):
    stacked = jax.tree.map(lambda x: np.stack([x] * 3), strip(model, 1, None))
    with pytest.raises(ValueError, match=r"\.model of a batch.*fits\[i\]\.model"):
        ssm.fit_many(stacked, LONG)
