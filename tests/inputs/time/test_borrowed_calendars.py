"""Rows that take their calendar from elsewhere: an earlier run, a frequency or a batch."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxssm._batch.reading import read_batch
from jaxssm._inputs.series import horizon_labels, read_after, read_data

DAYS = pd.date_range(end="2024-12-31", periods=30)
MONTHS = pd.date_range(end="2024-12-31", periods=12, freq="ME")
WEEKDAYS = ["2024-12-02", "2024-12-03", "2024-12-20", "2024-12-23", "2024-12-26", "2024-12-27"]


def ones(dates):
    return pd.Series(1.0, pd.DatetimeIndex(dates))


def next_dates(ys):
    """Return the first date of each series' forecast, by its id."""
    batch, _ = read_batch(ys, None, "id", "time", "value")
    return {
        name: str(horizon_labels(batch.labels_of(i), batch.lengths[i], 1)[0].date())
        for i, name in enumerate(batch.ids)
    }


def long(**dates):
    return pd.concat(
        pd.DataFrame({"id": name, "time": pd.to_datetime(times), "value": 1.0})
        for name, times in dates.items()
    )


def test_a_series_on_another_calendar_leaves_the_short_ones_alone():
    dates = {"a": DAYS, "b": DAYS[5:], "sparse": ["2024-11-30", "2024-12-31"]}
    assert next_dates(long(**dates))["sparse"] == "2025-01-01"
    assert next_dates(long(slow=WEEKDAYS, **dates))["sparse"] == "2025-01-01"


def test_a_short_series_that_two_calendars_hold_takes_the_commoner_with_a_warning():
    with pytest.warns(UserWarning, match=r"series 'new'.*2 of them \(every month\)"):
        later = next_dates(long(a=MONTHS, b=MONTHS[2:], c=DAYS, new=MONTHS[-1:]))
    assert later == {"a": "2025-01-31", "b": "2025-01-31", "c": "2025-01-01", "new": "2025-01-31"}


def test_a_short_series_finds_the_weeks_that_end_on_its_day():
    mondays = pd.date_range("2024-01-01", periods=20, freq="7D")
    fridays = pd.date_range("2024-01-05", periods=10, freq="7D")
    assert next_dates(long(a=mondays, b=fridays, c=fridays[[0, 2]]))["c"] == "2024-01-26"


def test_a_single_date_is_continued_by_dates():
    assert next_dates({"a": ones(DAYS), "new": ones(["2024-06-01"])})["new"] == "2024-06-02"
    assert next_dates(long(a=DAYS[:3], new=["2024-06-01"]))["new"] == "2024-06-02"
    mondays = pd.date_range("2024-01-01", periods=20, freq="7D")
    with pytest.warns(UserWarning, match="series 'new' has too few rows"):
        assert next_dates(long(a=mondays, new=["2024-06-04"]))["new"] == "2024-06-10"


@pytest.mark.parametrize("declared", [True, False])
def test_the_gap_after_a_start_is_limited(declared):
    seconds = pd.date_range("2024-01-01", periods=30, freq="s")
    earlier = read_data(ones(seconds if declared else list(seconds))).labels
    assert len(read_after(ones(["2024-01-01 00:01"]), earlier, empty=False).values) == 31
    with pytest.warns(UserWarning, match="3570 are filled in"):
        read_after(ones(["2024-01-01 01:00"]), earlier, empty=False)
    with pytest.raises(ValueError, match=r"2024-01-01 00:00:29 and 2204-01-01.*limit"):
        read_after(ones(["2204-01-01"]), earlier, empty=False)


@pytest.mark.parametrize(
    "time", [{"date": DAYS}, {"date": DAYS.strftime("%d %b %Y")}, {"year": range(1990, 2020)}]
)
def test_no_new_rows_have_the_series_of_the_earlier_ones(time):
    table = pd.DataFrame({**time, "u": 1.0, "v": 2.0})
    earlier = read_data(table).labels
    assert read_after(table[:0], earlier, empty=True).labels.series == ("u", "v")
    for y in (table[:0], [], np.zeros(0)):
        assert read_after(y, earlier, empty=True).values.shape == (0, 2)


@pytest.mark.parametrize(("first", "unit"), [(1600, "s"), (2300, "s"), (2250, "ns")])
@pytest.mark.parametrize("declared", [True, False])
def test_dates_continue_beyond_the_range_of_nanoseconds(first, unit, declared):
    years = pd.date_range(np.datetime64(f"{first}-01-01"), periods=10, freq="YS", unit=unit)
    labels = read_data(ones(years if declared else years.to_numpy())).labels
    assert_array_equal(horizon_labels(labels, 10, 5).year, first + np.arange(10, 15))


def test_one_instant_in_two_zones_is_continued_in_each():
    hours = pd.date_range("2024-01-01", periods=5, freq="h", tz="UTC")
    for zone in ("UTC", "Asia/Tokyo"):
        labels = read_data(ones(hours.tz_convert(zone))).labels
        assert str(horizon_labels(labels, 5, 2).tz) == zone
