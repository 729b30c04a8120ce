"""What goes in and comes out: types, dates, frames, summaries and figures."""

import sys

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxssm as ssm
from jaxssm import Gaussian, Model, Poisson, Regression, StateSpace, Trend

pytestmark = pytest.mark.usefixtures("unoptimised")
RNG = np.random.default_rng(0)
Y, X = RNG.integers(0, 9, 24).astype(float), RNG.normal(size=24)
GAPPY = np.where(np.arange(24) == 5, np.nan, Y)
HOLED = [None if np.isnan(y) else int(y) for y in GAPPY]
MONTHS = pd.date_range("2001-01-01", periods=24, freq="MS")
LEVEL = Model(Trend(np.int64(1), 1.0), Gaussian(1.0))


def with_regressor(x):
    return Model(Trend(variance=1.0) + Regression(x), Gaussian(1.0))


@pytest.mark.parametrize(
    ("y", "clean"),
    [
        (HOLED, GAPPY),
        (Y.astype(np.int8), Y),
        (jax.device_put(Y.astype(int)), Y),
        (Y > 4, (Y > 4).astype(float)),
        (np.ma.masked_array(Y.astype(int), np.isnan(GAPPY)), GAPPY),
        (pd.Series(HOLED, dtype="Int64"), GAPPY),
        (pd.Series(HOLED, dtype="Float64").to_frame(), GAPPY),
        (pd.Series(HOLED, dtype="Int64") > 4, np.where(np.isnan(GAPPY), np.nan, Y > 4)),
        (pl.Series("y", HOLED), GAPPY),
        (
            pl.DataFrame({"month": MONTHS.to_numpy(), "y": HOLED}).drop_nulls(),
            GAPPY,
        ),
    ],
)
def test_every_type_gives_the_float64_result(y, clean):
    value = ssm.loglik(LEVEL, y)
    assert value.dtype == np.float64
    assert_allclose(value, ssm.loglik(LEVEL, clean), rtol=1e-13)


def test_integer_matrices():
    model = StateSpace(Z=np.ones((1, 1), int), T=[[1]], Q=np.int64(1), H=True)
    assert_allclose(ssm.loglik(model, Y), ssm.loglik(LEVEL, Y))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_text_column_is_refused_by_name(frame):
    with pytest.raises(TypeError, match=r"'shop'.*text"):
        ssm.loglik(LEVEL, frame({"y": Y, "shop": ["1"] * 24}))


INDEXES = {
    "months": pd.date_range("2001-01-01", periods=26, freq="MS"),
    "month ends": pd.date_range("2001-01-31", periods=26, freq="ME"),
    "mid-month": pd.date_range("2001-01-01", periods=26, freq="MS") + pd.Timedelta(days=14),
    "quarters": pd.date_range("2001-02-01", periods=26, freq="3MS"),
    "weeks": pd.date_range("2001-01-03", periods=26, freq="7D"),
    "working days": pd.bdate_range("2001-01-03", periods=26),
    "days over a clock change": pd.date_range("2021-03-15", periods=26, tz="Europe/Oslo"),
    "hours": pd.date_range("2001-01-03", periods=26, freq="h"),
    "periods": pd.period_range("2001Q1", periods=26, freq="Q"),
    "years": pd.Index(list(range(1990, 2016))),
}


@pytest.mark.parametrize("name", INDEXES)
@pytest.mark.parametrize("skip", [False, True])
def test_a_skipped_date_becomes_a_gap_and_forecasts_are_dated(name, skip):
    index, kept = INDEXES[name], np.delete(np.arange(24), [5] * skip)
    y = pd.Series(Y[kept], pd.Index(list(index[kept])))
    ahead = ssm.forecast(with_regressor(X[kept]), y, 2, future={"x": 1}).to_frame()
    assert list(ahead.index) == list(index[24:])
    expected = ssm.forecast(with_regressor(X), GAPPY if skip else Y, 2, future={"x": 1})
    assert_allclose(ahead["upper"], expected.upper)


@pytest.mark.parametrize(
    ("row", "date", "message"),
    [(5, "2001-05-01", "repeats"), (5, "2001-02-02", "uneven"), (5, "2001-05-19", "uneven")],
)
def test_bad_dates_are_named(row, date, message):
    index = MONTHS.delete(row).insert(row, pd.Timestamp(date))
    with pytest.raises(ValueError, match=f"{message}.*{date}"):
        ssm.loglik(LEVEL, pd.Series(Y, index))


def test_indexed_inputs_are_aligned_or_refused():
    y, x = pd.Series(GAPPY, MONTHS), pd.Series(X, MONTHS)
    expected = ssm.loglik(with_regressor(X), GAPPY)
    longer = pd.concat([x, pd.Series([9.0], [pd.Timestamp("1999-01-01")])])
    for given in (x[::-1], longer, x.drop(MONTHS[5]), x.where(y.notna())):
        assert_allclose(ssm.loglik(with_regressor(given), y), expected)
    with pytest.raises(ValueError, match=r"row 6 \(2001-07-01\).*'x' is NaN or absent"):
        ssm.loglik(with_regressor(x.drop(MONTHS[6])), y)
    with pytest.raises(ValueError, match="does not line up"):
        ssm.loglik(with_regressor(pd.Series(X)), y)
    ahead = pd.Series([2.0, 1, 7], pd.to_datetime(["2003-02-01", "2003-01-01", "2003-03-01"]))
    results = [ssm.forecast(with_regressor(x), y, 2, future={"x": v}) for v in (ahead, [1.0, 2])]
    assert_allclose(results[0].mean, results[1].mean)
    with pytest.raises(ValueError, match="no value for 2003-01-01"):
        ssm.forecast(with_regressor(x), y, 2, future={"x": ahead[::2]})


def test_exposures_are_matched_by_date_and_by_series():
    y = pd.DataFrame({"a": Y, "b": Y[::-1]}, MONTHS)
    exposure = pd.DataFrame({"a": 1 + X**2, "b": 2.0}, MONTHS)
    shuffled, plain = (
        ssm.loglik(Model(Trend(variance=0.1), Poisson(u)), y)
        for u in (exposure[::-1][["b", "a"]], exposure.to_numpy())
    )
    assert_allclose(shuffled, plain)


def test_a_fit_keeps_its_alignment():
    y, x = pd.Series(Y + np.arange(24), MONTHS), pd.Series(X, MONTHS)[::-1]
    fit = ssm.fit(Model(Trend() + Regression(x)), y)
    assert_allclose(ssm.loglik(fit.model, y), fit.loglik)


def test_labels_compile_nothing(compilations):
    ssm.smooth(with_regressor(X), Y)
    compilations.clear()
    smoothed = ssm.smooth(with_regressor({"price": pd.Series(X, MONTHS)}), pd.Series(Y, MONTHS))
    assert smoothed.state_names == ("level", "price")
    assert not compilations


def test_frames_summaries_and_figures():
    y = pd.DataFrame({"a": Y + np.arange(24), "b": np.cumsum(X)}, MONTHS.rename("month"))
    fit = ssm.fit(Model(Trend() + Regression({"price": X})), y)
    smoothed, filtered = ssm.smooth(fit.model, y), ssm.filter(fit.model, y)
    ahead = ssm.forecast(fit.model, y, 3, future={"price": 0})
    draws = ssm.sample(fit.model, y, draws=4, key=jax.random.key(0))
    checks = ssm.diagnose(fit.model, y)
    with pytest.raises(ValueError, match="one order"):
        ssm.loglik(fit.model, y[["b", "a"]])
    assert_allclose(smoothed.to_frame()["level[b]", "std"], smoothed.state.std[:, 1])
    assert_allclose(filtered.to_frame()["innovation[a]", "mean"], filtered.innovation.mean[:, 0])
    assert filtered.predicted.to_frame().index[-1] == pd.Timestamp("2003-01-01")
    assert_allclose(ahead.to_frame()["b"]["lower"], ahead.lower[:, 1])
    assert_allclose(draws.to_frame().loc[2, "signal[b]"], draws.signal[2, :, 1])
    assert fit.to_frame().estimate["level.variance[b]"] == fit.params["level.variance"][1]
    assert checks.to_frame().pvalue["normality", "b"] == checks.normality.pvalue[1]
    summary = fit.summary()
    for text in ("level.variance[a]", "price[b]", "Ljung-Box", f"{smoothed.state.mean[-1, 3]:.5g}"):
        assert text in str(summary)
        assert text in summary._repr_html_()
    figures = [x.plot() for x in (smoothed, filtered, ahead, draws, checks, smoothed.state)]
    for figure in [*figures, fit.plot(forecast=ahead)]:
        figure.canvas.draw()
        assert figure.axes[0].get_ylabel()
        assert figure.axes[0].lines[0].get_xdata()[0] == MONTHS[0]


def test_a_missing_extra_is_named(monkeypatch):
    smoothed = ssm.smooth(with_regressor(X), Y)
    for module in ("pandas", "matplotlib.pyplot", "formulaic"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match="pip install pandas"):
        smoothed.to_frame()
    with pytest.raises(ImportError, match="pip install matplotlib"):
        smoothed.state.plot()
    with pytest.raises(ImportError, match="pip install formulaic"):
        Regression("x", {"x": X})


def test_the_data_sets():
    rows = {"nile": 100, "seatbelts": 192, "airline": 144, "sleepstudy": 180, "mcycle": 133}
    for name, count in (rows | {"salmonella": 18}).items():
        assert {column.shape for column in getattr(ssm.datasets, name)().values()} == {(count,)}
    belts = ssm.datasets.seatbelts()
    assert belts["month"][np.argmax(belts["law"])] == np.datetime64("1983-02")


def test_values_labelled_by_series_are_matched_or_refused():
    y = pd.DataFrame({"a": Y, "b": Y[::-1]}, MONTHS)
    backwards = pd.Series({"b": 9.0, "a": 1.0})
    expected = ssm.forecast(LEVEL, y, 2, future={"variance": [[1, 9], [1, 9]]}).std
    for given in (backwards, pd.DataFrame([backwards] * 2)):
        assert_allclose(ssm.forecast(LEVEL, y, 2, future={"variance": given}).std, expected)
    cov = y.cov().iloc[::-1, ::-1]
    for model in (Model(Trend(1, backwards), Gaussian(1)), Model(Trend(1, 1), Gaussian(cov=cov))):
        with pytest.raises(ValueError, match=r"labelled \('b', 'a'\)"):
            ssm.loglik(model, y)
    each = with_regressor([{"x": X}, {"x": X**2}])
    forms = (
        [np.zeros(2), np.ones(2)],
        np.array([[0, 1], [0, 1]]),
        pd.DataFrame({"b": [1, 1], "a": 0}),
    )
    first, *others = (ssm.forecast(each, y, 2, future={"x": x}).mean for x in forms)
    assert_allclose(others, [first, first])
