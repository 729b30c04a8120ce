"""Regressors, family parameters, new rows and batches follow the time of y."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxssm as ssm
from jaxssm import Gaussian, Model, Regression, StateSpace, Trend

pytestmark = pytest.mark.usefixtures("unoptimised")
RNG = np.random.default_rng(0)
X = RNG.normal(size=26)
Y = RNG.normal(size=24).cumsum() + RNG.normal(size=24) + 2 * X[:24]
ROWS = np.delete(np.arange(24), 5)[::-1]
GAPPY = np.where(np.arange(24) == 5, np.nan, Y)
MONTHS = pd.date_range("2001-01-01", periods=26, freq="MS")
SERIES = pd.Series(Y[ROWS], MONTHS[ROWS])
LEVEL = Model(Trend(variance=1.0), Gaussian(1.0))


def with_level(*regression):
    return Model(Trend(variance=1.0) + Regression(*regression), Gaussian(1.0))


def ahead(model, y, future):
    return np.ravel(ssm.forecast(model, y, 2, future=future).mean)


def expected():
    return ahead(with_level(X[:24]), GAPPY, {"x": X[24:]})


TIMES = {
    "dates": list(MONTHS.date),
    "month ends": list((MONTHS + pd.offsets.MonthEnd()).to_pydatetime()),
    "zoned": list(MONTHS.tz_localize("America/New_York").to_pydatetime()),
    "day first": list(MONTHS.strftime("%d/%m/%Y")),
    "digits": [int(x) for x in MONTHS.strftime("%Y%m")],
}


@pytest.mark.parametrize("name", TIMES)
@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_tables_are_matched_by_their_dates(frame, name):
    order = np.random.default_rng(1).permutation(26)
    table = frame({"month": [TIMES[name][i] for i in order], "x": X[order]})
    future = frame({"month": TIMES[name][:23:-1], "x": X[:23:-1]})
    ys = SERIES, frame({"month": list(MONTHS[ROWS].date), "y": Y[ROWS]})
    for y, later in zip(ys, (future, table), strict=True):
        assert_allclose(ahead(with_level("x", table), y, later), expected())
        if name != "digits":
            assert_allclose(ahead(with_level(table), y, {"regression": later}), expected())
    with pytest.raises(ValueError, match="no value for 2003-01-01"):
        ahead(with_level("x", table), SERIES, future[:1])


@pytest.mark.parametrize("index", [MONTHS.to_period("M"), *map(pd.Index, TIMES.values())])
def test_indexes_in_any_spelling_match_each_other(index):
    x, plain = pd.Series(X, index), pd.Series(X, MONTHS)
    assert_allclose(ahead(with_level(x), SERIES, {"x": x}), expected())
    y = pd.Series(Y[ROWS], index[ROWS])
    assert_allclose(ahead(with_level(plain), y, {"x": plain}), expected())


def test_late_stamps_and_integer_years_match_dates():
    hours = pd.date_range("2024-01-01", periods=26, freq="h")
    late = hours + pd.to_timedelta(np.arange(26) % 4 + 1, "s")
    finer = pd.Series(X, hours).asfreq("30min", fill_value=9.0)
    years, dates = pd.Index(np.arange(1990, 2016)), pd.date_range("1990", periods=26, freq="YE")
    for own, x in (
        (late, finer),
        (hours, pd.Series(X, late)),
        (years, pd.Series(X, dates)),
        (dates, pd.Series(X, years)),
    ):
        y = pd.Series(Y[ROWS], own[ROWS])
        assert_allclose(ahead(with_level(x.rename("x")), y, {"x": x}), expected())


def test_rows_without_dates_go_where_those_of_y_go():
    table = pd.DataFrame({"month": MONTHS[ROWS], "y": Y[ROWS], "x": X[ROWS]}, 2 * np.arange(23))
    for x in (X[ROWS], table["x"], table["x"][::-1]):
        assert_allclose(ahead(with_level(x), table[["month", "y"]], {"x": X[24:]}), expected())
    y, model = pd.Series(Y, MONTHS[:24])[::-1], with_level(X[23::-1])
    assert_allclose(ssm.loglik(model.state_space(y), y), ssm.loglik(with_level(X[:24]), Y))


def test_dates_that_cannot_be_used_are_told():
    table = pl.DataFrame({"day": list(MONTHS[:24].date), "x": X[:24]})
    clean = ssm.loglik(with_level(X[:24]), Y)
    with pytest.warns(UserWarning, match="'day'.*does not line up"):
        y = pd.Series(Y, MONTHS[:24] + pd.DateOffset(years=5))
        assert_allclose(ssm.loglik(with_level("x", table), y), clean)
    assert_allclose(ssm.loglik(with_level("x", table), Y), clean)
    with pytest.warns(UserWarning, match="not in increasing order.*Give y its dates"):
        ssm.loglik(with_level("x", table.reverse()), Y[::-1])
    hours = pd.date_range("2024-01-01", periods=24, freq="h")
    with pytest.raises(ValueError, match="time zone"):
        ssm.loglik(with_level(pd.Series(X[:24], hours)), pd.Series(Y, hours.tz_localize("UTC")))


def test_a_repeated_date_and_a_future_that_runs_backwards_are_told():
    days = list(MONTHS.date)
    table = pl.DataFrame({"day": [days[1], *days[1:24]], "x": X[:24]})
    with pytest.warns(UserWarning, match="'day' of Regression's x repeats 2001-02-01"):
        ssm.loglik(with_level("x", table), pd.Series(Y, MONTHS[:24]))
    with pytest.warns(UserWarning, match=r"dates of future\['x'\] are not in increasing order"):
        ahead(with_level(X[:24]), Y, pl.DataFrame({"day": days[:23:-1], "x": X[24:]}))


def test_a_future_without_the_dates_of_text_labels_goes_by_position():
    y, model = SERIES.set_axis(SERIES.index.strftime("%b %Y")), with_level(X[ROWS])
    assert_allclose(ahead(model, y, pd.DataFrame({"x": X[24:]}, [24, 25])), expected())
    with pytest.warns(UserWarning, match="does not line up.*order given"):
        assert_allclose(ahead(model, y, pd.DataFrame({"x": X[24:]}, ["a", "b"])), expected())
    with pytest.raises(ValueError, match="does not line up"):
        ahead(model, SERIES, pd.DataFrame({"x": X[24:]}, ["a", "b"]))


def test_named_series_may_have_their_own_dates():
    columns = {"x": pd.Series(X, MONTHS)[::-1], "z": pd.Series(X[:24] ** 2, MONTHS[:24])}
    clean = ssm.loglik(with_level(np.c_[X, X**2][:24]), GAPPY)
    assert_allclose(ssm.loglik(with_level(columns), SERIES), clean)
    assert_allclose(ssm.loglik(with_level("x + z", columns), SERIES), clean)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_family_parameters_are_matched_by_their_dates(frame):
    variance = 1 + X**2
    table = frame({"day": list(MONTHS.strftime("%b %Y"))[::-1], "variance": variance[::-1]})
    clean = Model(Trend(variance=1.0), Gaussian(variance[:24]))
    wanted = ssm.forecast(clean, GAPPY, 2, future={"variance": variance[24:]}).std
    for future in (table, {"variance": table}):
        model = Model(Trend(variance=1.0), Gaussian(table))
        assert_allclose(ssm.forecast(model, SERIES, 2, future=future).std, wanted)


def test_a_transition_for_each_row_keeps_uneven_years_unfilled():
    years = 1900 + np.cumsum(1 + np.arange(24) % 3)
    model = StateSpace(Z=1, T=1, Q=np.diff(years, append=2000.0)[:, None, None], H=1)
    with pytest.warns(UserWarning, match="gaps are not filled"):
        assert_allclose(ssm.loglik(model, pd.Series(Y, years)), ssm.loglik(model, Y))


@pytest.mark.parametrize("name", TIMES)
def test_new_rows_in_any_spelling_continue_the_calendar(name):
    y = pd.Series(Y, pd.Index(TIMES[name][:24]))
    first = ssm.filter(LEVEL, y.iloc[:20])
    for new in (y.iloc[:20:-1], y.iloc[21:].rename_axis("month").reset_index()):
        later = ssm.filter(LEVEL, new, start=first)
        assert_allclose(later.loglik, ssm.loglik(LEVEL, np.where(np.arange(24) == 20, np.nan, Y)))
        dates = ssm.forecast(LEVEL, [], 2, start=later).to_frame().index
        assert list(dates) == list(ssm.forecast(LEVEL, y, 2).to_frame().index)
    with pytest.raises(ValueError, match="Pass only the new rows"):
        ssm.filter(LEVEL, y.iloc[18:], start=first)


def test_a_series_without_values_is_told():
    for y in (Y * np.nan, SERIES * np.nan):
        with pytest.warns(UserWarning) as told:
            assert ssm.forecast(LEVEL, y, 2).doubtful
        of_data, of_forecast = told
        assert "no observations" in str(of_data.message)
        assert of_forecast.category is ssm.ForecastWarning


def test_the_summary_names_the_calendar():
    summary = str(ssm.fit(Model(Trend()), SERIES).summary(diagnostics=False))
    lines = [" ".join(line.split()) for line in summary.splitlines()]
    for line in ("calendar every month", "last 2002-12-01", "rows filled in as missing 1"):
        assert line in lines
    assert "order of time" in summary
    assert "calendar" not in ssm.fit(Model(Trend()), GAPPY).summary(diagnostics=False)


@pytest.mark.parametrize("name", TIMES)
@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_long_frame_in_any_spelling(frame, name):
    rows = [*ROWS, 3, 0]
    ids, times = ["a"] * 23 + ["b"] * 2, [TIMES[name][i] for i in rows]
    long = frame({"id": [*ids, None], "time": [*times, None], "value": [*Y[rows], None]})
    fits = ssm.fit_many(Model(Trend(), Gaussian(1.0)), long)
    clean = ssm.fit_many(Model(Trend(), Gaussian(1.0)), [GAPPY, np.r_[Y[0], np.nan, np.nan, Y[3]]])
    assert fits.ids == ("a", "b")
    assert_allclose(fits.loglik, clean.loglik)
    assert_allclose(fits.forecast(1).upper, clean.forecast(1).upper)


def test_a_batch_keeps_its_zone_and_its_inputs():
    days = pd.date_range(end="2023-03-27", periods=26, tz="Europe/Berlin")
    stamps = list(days.to_pydatetime())
    long = pl.DataFrame({"id": "a", "time": stamps[:24], "value": Y, "x": X[:24]}).reverse()
    later = pl.DataFrame({"id": "a", "time": stamps[24:], "x": X[24:]}).reverse()
    model, y = Model(Trend() + Regression({"x": 0})), pd.Series(Y, days[:24])[::-1]
    for fits in (
        ssm.fit_many(model, long, each=["x"]),
        ssm.fit_many(model, {"a": y}, each={"x": [X[23::-1]]}),
    ):
        frame = fits.forecast(2, each=later).to_frame()
        assert list(frame["time"]) == list(days[24:])
        assert_allclose(fits.forecast(2, future=later.drop("id")).mean[0], frame["mean"])
        assert_allclose(ahead(fits[0].model, y, {"x": X[24:]}), frame["mean"])
        clean = Model(Trend() + Regression(X[:24])).with_params(fits[0].params)
        assert_allclose(ssm.loglik(clean, Y), fits.loglik[0])
        assert "every day" in fits.summary()


def test_a_batch_warns_once_and_pooling_names_the_steps():
    gaps = pd.Series(Y[ROWS[::-1]], ROWS[::-1])
    with pytest.warns(UserWarning, match="index of series 0.*2 more series") as told:
        ssm.fit_many(Model(Trend()), [gaps] * 3)
    assert len(told) == 1
    steps = {"a": "D", "b": "7D", "c": "W"}
    ys = {k: pd.Series(Y, pd.date_range("2001", periods=24, freq=f)) for k, f in steps.items()}
    with pytest.warns(UserWarning, match=r"time steps \(every day in series 'a'; every week in"):
        ssm.fit_many(Model(Trend()), ys, pooled="level.variance")
    ssm.fit_many(Model(Trend()), [ys["b"], ys["c"], ys["c"]], pooled="level.variance")


def test_arrays_and_undated_polars_frames_need_no_pandas():
    code = """
import sys
sys.modules["pandas"] = None
import polars as pl
import jaxssm as ssm
table = pl.DataFrame({"x": [1, 3, 2], "year": [2001, 2002, 2003], "y": [1, 2, 4]})
model = ssm.Model(ssm.Trend(variance=1) + ssm.Regression(table[["x", "year"]]), ssm.Gaussian(1))
ssm.forecast(model, table[["y"]], 3, future=table.with_columns(note=pl.lit("a")))
"""
    subprocess.run([sys.executable, "-c", code], check=True)
