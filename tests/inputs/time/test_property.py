"""A random calendar, with random gaps, order and spelling, gives the result of its clean form."""

import numpy as np
import pandas as pd
import polars as pl
from numpy.testing import assert_allclose, assert_array_equal

import jaxssm as ssm
from jaxssm._inputs.series import horizon_labels, read_data

N, STEPS = 60, 9
MODEL = ssm.Model(ssm.Trend(variance=0.3) + ssm.Seasonal(4, variance=0.01), ssm.Gaussian(1.0))
OFFICE = pd.offsets.CustomBusinessHour(start="08:00", end="18:00")
FREQUENCIES = {
    "dates": ["D", "3D", "B", "W-WED", "2W-FRI", "28D", "SMS", "SME", "ME", "BME", "BMS", "QE"],
    "months": ["MS", "2MS", "WOM-3FRI", "YS"],
    "quarters": ["QS"],
    "times": ["h", "6h", "15min", "bh", OFFICE],
}
ZONES = ["Europe/Berlin", "America/New_York", "Australia/Sydney"]


def written(*formats):
    return [lambda dates, f=f: dates.strftime(f) for f in formats]


def digits(code):
    return lambda dates: dates.strftime(code).astype("int64")


def spreadsheet(dates):
    days = (dates - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    return pd.Index(np.round(days, 10), name="date")


ANY = [lambda dates: dates, lambda dates: pd.Index(dates.to_pydatetime(), dtype=object)]
DATES = [
    *ANY,
    *written("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%Y%m%d"),
    *written("%B %d, %Y", " %a %d-%b-%Y "),
    lambda dates: pd.Index(dates.date),
    digits("%Y%m%d"),
    spreadsheet,
]
MONTHS = [
    *written("%Y-%m", "%b %Y", "%m/%Y", "%YM%m"),
    digits("%Y%m"),
    lambda dates: pd.Index(np.round(dates.year + (dates.month - 1) / 12, 3)),
]
QUARTERS = [lambda x: x.to_period("Q").astype(str), lambda x: x.to_period("Q").strftime("Q%q %Y")]
TIMES = [
    *ANY,
    *written("%Y-%m-%dT%H:%M:%S", "%d %b %Y %H:%M", "%b %d %Y %I:%M %p"),
    digits("%Y%m%d%H%M"),
    spreadsheet,
]


def case(seed):
    """A series as someone holds it, its values on the whole calendar, and the dates after it."""
    rng = np.random.default_rng(seed)
    choices = [(kind, freq) for kind, listed in FREQUENCIES.items() for freq in listed]
    kind, freq = choices[seed % len(choices)]
    start = pd.Timestamp("1990-01-01") + pd.Timedelta(days=int(rng.integers(9000)))
    dates = pd.DatetimeIndex(list(pd.date_range(start, periods=N + STEPS, freq=freq)))
    spellings = TIMES if kind == "times" else DATES
    if freq in ("MS", "2MS", "QS"):
        spellings = [*DATES, *MONTHS, *QUARTERS * (freq == "QS")]
    if freq in ("D", "B", "MS", "6h", "bh") and rng.random() < 0.4:
        dates, spellings = dates.tz_localize(rng.choice(ZONES)), ANY
    stamps = dates[:N]
    if kind == "times" and rng.random() < 0.3:
        stamps, spellings = stamps + pd.to_timedelta(rng.integers(0, 6, N), "s"), ANY
    kept = rng.random(N) < rng.choice([1, 0.9, 0.7 if freq in ("bh", OFFICE) else 0.5])
    # The first day shows every office hour, and the ends are those of the clean form.
    kept[: 11 if kind == "times" else 2] = kept[-1] = True
    values = rng.normal(size=N).cumsum()
    rows = np.flatnonzero(kept)
    rows = [rows, rows[::-1], rng.permutation(rows)][rng.integers(3)]
    y = pd.Series(values[rows], spellings[rng.integers(len(spellings))](stamps[rows]), name="y")
    form = rng.integers(3) if y.index.dtype.kind not in "iuf" else 0
    if form == 1:
        y = y.rename_axis("when").reset_index()
    elif form == 2:
        y = pl.DataFrame({"y": y.to_numpy(), "when": y.index.tolist()})
    return y, np.where(kept, values, np.nan), list(dates[N:])


def test_the_reader_finds_the_clean_form():
    for seed in range(330):
        y, clean, later = case(seed)
        values, labels = read_data(y)
        assert_array_equal(np.ravel(values), clean, f"seed {seed}")
        assert list(horizon_labels(labels, N, STEPS)) == later, f"seed {seed}"


def test_the_likelihood_and_the_forecast_are_those_of_the_clean_form(unoptimised):
    for seed in range(1000, 1044):
        y, clean, later = case(seed)
        assert_allclose(ssm.loglik(MODEL, y), ssm.loglik(MODEL, clean), rtol=1e-12)
        ahead = ssm.forecast(MODEL, y, STEPS)
        assert_allclose(np.ravel(ahead.upper), ssm.forecast(MODEL, clean, STEPS).upper, rtol=1e-12)
        assert list(ahead.to_frame().index) == later, f"seed {seed}"
