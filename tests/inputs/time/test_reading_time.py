"""Ordinary labels are read as their clean form, and doubtful ones never pass without a word."""

import datetime
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from jaxssm._inputs.series import horizon_labels, read_data
from jaxssm._inputs.time.detection import describe_calendar

VALUES = np.arange(60.0)
ROWS = np.r_[:40, 41:60]
HOLED = np.where(VALUES == 40, np.nan, VALUES)
MONTHS = pd.date_range("2015-01-01", periods=62, freq="MS")
QUARTERS = pd.date_range("1960-01-01", periods=62, freq="QS")
DAYS = pd.date_range("2023-03-01", periods=62)
WEEKS = pd.date_range("2020-06-01", periods=62, freq="7D")
HOURS = pd.date_range("2024-01-01", periods=62, freq="h")
SPARSE = np.cumsum([0, 2, 3, 2, 5, 2, 4, 3, 2, 7, 2, 2, 5, 3, 2, 6, 2, 7])
RNG = np.random.default_rng(0)


def read(y):
    values, labels = read_data(y)
    return np.ravel(values), list(horizon_labels(labels, len(values), 2)), labels


def labelled(index):
    return pd.Series(np.arange(float(len(index))), index)


def serial(dates):
    return (dates - pd.Timestamp("1899-12-30")).days


SPELLINGS = {
    "month and short year": (MONTHS.strftime("%b-%y"), MONTHS),
    "short year and month": (MONTHS.strftime("%y-%b"), MONTHS),
    "month and short year in digits": (MONTHS.strftime("%m/%y"), MONTHS),
    "month, point and year": (MONTHS.strftime("%m.%Y"), MONTHS),
    "footnotes": (MONTHS.strftime("%b %Y") + np.where(MONTHS.year > 2018, " (p)", ""), MONTHS),
    "quarters without a letter": (QUARTERS.to_period("Q").strftime("%Y:%q"), QUARTERS),
    "year and month name": (pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.month_name()]), MONTHS),
    "day and time": (pd.MultiIndex.from_arrays([HOURS.date, HOURS.strftime("%H:%M")]), HOURS),
    "short years over 1969": (QUARTERS.strftime("%m/%d/%y"), QUARTERS),
    "day first, by regularity": (MONTHS.strftime("%d/%m/%Y"), MONTHS),
    "ordinals": (DAYS.strftime("%A, %dth of %B %Y"), DAYS),
    "two formats": (DAYS.strftime("%Y-%m-%d").where(DAYS.day < 9, DAYS.strftime("%d %b %Y")), DAYS),
    "categorical text": (pd.CategoricalIndex(MONTHS.strftime("%B %Y")), MONTHS),
    "quarters": (QUARTERS.to_period("Q").strftime("%qQ%y"), QUARTERS),
    "quarters as digits": (QUARTERS.year * 10 + QUARTERS.quarter, QUARTERS),
    "quarters after the point": (QUARTERS.year + QUARTERS.quarter / 10, QUARTERS),
    "months after the point": (MONTHS.year + MONTHS.month / 100, MONTHS),
    "rounded decimal years": (pd.Index(np.round(2015 + np.arange(62) / 12, 2)), MONTHS),
    "mid-month decimal years": (pd.Index(np.round(2015 + (np.arange(62) + 0.5) / 12, 3)), MONTHS),
    "daily decimal years": (DAYS.year + (DAYS.day_of_year - 1) / 365, DAYS),
    "digits as floats": (MONTHS.strftime("%Y%m").astype(float), MONTHS),
    "nullable digits": (DAYS.strftime("%Y%m%d").astype(int).astype("Int64"), DAYS),
    "weeks": (WEEKS.strftime("%G-W%V"), WEEKS),
    "weeks as digits": (WEEKS.strftime("%G%V").astype(int), WEEKS),
    "spreadsheet months": (serial(MONTHS), MONTHS),
    "spreadsheet weeks": (serial(WEEKS), WEEKS),
    "spreadsheet days": (serial(DAYS).rename("Date"), DAYS),
    "Unix time": (pd.Index(HOURS.as_unit("s").asi8), HOURS),
    "year and month": (pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.month]), MONTHS),
    "one group of a panel": (pd.MultiIndex.from_product([["a"], MONTHS]), MONTHS),
    "period objects": (MONTHS.to_period("M").astype(object), MONTHS.to_period("M")),
    "years as floats": (pd.Index(np.arange(1960.0, 2022)), range(1960, 2022)),
    "years as text": (pd.Index(np.arange(1960, 2022)).astype(str), range(1960, 2022)),
    "split years": (
        pd.Index([f"{y}/{(y + 1) % 100:02}" for y in range(1960, 2022)]),
        range(1960, 2022),
    ),
    "named steps": (pd.Index(np.arange(0, 310, 5), name="t"), range(0, 310, 5)),
    "durations": (pd.to_timedelta(range(62), "min"), pd.to_timedelta(range(62), "min")),
    "times of day": (
        pd.date_range("2001", periods=62, freq="min").strftime("%H:%M"),
        pd.to_timedelta(range(62), "min"),
    ),
    "nanoseconds": (pd.to_datetime(100 * np.arange(62)), pd.to_datetime(100 * np.arange(62))),
}


@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.parametrize("order", [1, -1])
def test_every_spelling_with_a_gap_in_either_order(name, order):
    index, clean = SPELLINGS[name]
    values, later, labels = read(labelled(index).iloc[ROWS[::order]])
    assert_array_equal(values, HOLED)
    assert [*labels.index, *later] == list(clean)


def moved(dates, **changes):
    return pd.DatetimeIndex(
        [dates[i] + pd.Timedelta(changes.get(f"_{i}", 0), "D") for i in range(62)]
    )


def hours_of(days, hours):
    return pd.DatetimeIndex([day + pd.Timedelta(hours=h) for day in days for h in hours])[:62]


BUSINESS = pd.bdate_range("2023-01-02", periods=62)
PAY_DAYS = pd.date_range("2015-01-01", periods=62, freq="SME")
BERLIN = DAYS.tz_localize("Europe/Berlin")
CALENDARS = {
    "any day of the month": (MONTHS + pd.to_timedelta(RNG.integers(0, 28, 62), "D"), "every month"),
    "the 30th": (MONTHS.map(lambda x: x + pd.DateOffset(day=30)), "every month"),
    "either side of the 1st": (moved(MONTHS, _3=-1, _10=-2, _20=1), "every month"),
    "any day of the quarter": (
        QUARTERS + pd.to_timedelta(RNG.integers(0, 89, 62), "D"),
        "every quarter",
    ),
    "30 days": (pd.date_range("2015-01-20", periods=62, freq="30D"), "every 30 days"),
    "pay days": (PAY_DAYS.map(pd.offsets.BDay().rollback), "twice a month"),
    "a holiday week": (moved(WEEKS, _5=1, _30=-3, _59=2), "every week"),
    "any day of the week": (WEEKS + pd.to_timedelta(RNG.integers(0, 7, 62), "D"), "every week"),
    "twice a week": (hours_of(WEEKS, (0, 72)), "every Monday, Thursday"),
    "any hour of the day": (DAYS + pd.to_timedelta(RNG.integers(6, 20, 62), "h"), "every day"),
    "around midnight": (DAYS + pd.to_timedelta(RNG.integers(-5, 5, 62), "s"), "every day"),
    "early and late": (HOURS + pd.to_timedelta(RNG.integers(-90, 90, 62), "s"), "every hour"),
    "a slow timer": (
        HOURS[0] + pd.to_timedelta(61 * np.arange(62) + RNG.random(62), "s"),
        "every 61 seconds",
    ),
    "a lunch break": (
        hours_of(BUSINESS, (9, 10, 11, 13, 14)),
        "5 times a day from 09:00 to 14:00 on business days",
    ),
    "two readings": (hours_of(DAYS, (8, 18)), "every 10 hours from 08:00 to 18:00"),
    "three readings": (hours_of(DAYS, (8, 12, 17)), "3 times a day from 08:00 to 17:00"),
    "another zone's midnights": (BERLIN.tz_convert("UTC"), "every day"),
    "offsets as text": (BERLIN.astype(str), "every day"),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_the_coarsest_calendar_is_found_and_named(name):
    index, expected = CALENDARS[name]
    values, later, labels = read(labelled(index).iloc[ROWS])
    assert_array_equal(values, HOLED)
    assert describe_calendar(labels.calendar) == expected
    assert list(labels.index[ROWS]) == [pd.Timestamp(x) for x in index[ROWS]]
    assert labels.index[-1] < later[0] < later[1]
    if not name.startswith(("any", "around", "early", "a slow", "pay")):
        assert later == [pd.Timestamp(x) for x in index[60:]]


@pytest.mark.parametrize(
    "index", [DAYS, MONTHS, WEEKS, HOURS, BUSINESS, pd.Index(range(1960, 2022))]
)
def test_sparse_rows_keep_their_calendar(index):
    values, later, _ = read(labelled(index).iloc[SPARSE])
    assert_array_equal(values, np.where(np.isin(VALUES, SPARSE), VALUES, np.nan))
    assert later == list(index[60:])


@pytest.mark.parametrize("last", [20, 59])
@pytest.mark.parametrize(
    "dates",
    [
        pd.date_range("2023-03-05", periods=62, tz="Europe/Berlin"),
        pd.date_range("2023-03-05", periods=62, tz="UTC").tz_convert("Europe/Berlin"),
        pd.date_range("2023-03-21", periods=62, freq="6h").tz_localize("Europe/Berlin"),
        pd.date_range("2023-10-24", periods=62, freq="6h", tz="UTC").tz_convert("Europe/Berlin"),
        pd.date_range("2023-10-28 05:00", periods=62, freq="h", tz="Europe/Berlin"),
    ],
)
def test_clock_changes_in_the_data_and_in_the_horizon(dates, last):
    values, later, _ = read(labelled(pd.DatetimeIndex(list(dates[:last]))))
    assert_array_equal(values, VALUES[:last])
    assert later == list(dates[last : last + 2])
    assert str(later[0].tz) == "Europe/Berlin"


@pytest.mark.parametrize("declared", [True, False])
def test_a_local_time_that_the_horizon_skips_is_the_next(declared):
    dates = pd.date_range("2023-03-01 02:30", periods=25, tz="Europe/Berlin")
    later = read(labelled(dates if declared else pd.DatetimeIndex(list(dates))))[1]
    assert list(map(str, later)) == ["2023-03-26 03:00:00+02:00", "2023-03-27 02:30:00+02:00"]


def test_a_declared_frequency_is_followed():
    holidays = pd.offsets.CustomBusinessDay(holidays=["2023-01-10", "2023-03-28"])
    dates = pd.date_range("2023-01-02", periods=62, freq=holidays)
    for y in (labelled(dates[:60]), labelled(dates[:60])[::-1]):
        values, later, labels = read(y)
        assert_array_equal(values, VALUES)
        assert later == list(dates[60:])
        assert describe_calendar(labels.calendar) == "business days"


TEXT = MONTHS[:60].strftime("%Y-%m-%d")
YEAR = pd.date_range("2015-01-01", periods=365)
DOUBTS = {
    "row numbers": (pd.Index([0, 1, 2, 5, 6, 7]), "from 2 to 5.*adds 2 missing.*reset_index", 8),
    "uneven row numbers": (pd.Index([0, 2, 4, 7, 9, 11]), "order given.*reset_index", 6),
    "reversed row numbers": (pd.RangeIndex(6)[::-1], "not in increasing order", 6),
    "day numbers or row numbers": (serial(DAYS[ROWS]), "spreadsheet", 60),
    "uneven floats": (pd.Index([0.1, 0.2, 0.5, 0.6]), "uneven gaps", 4),
    "a total": (TEXT.append(pd.Index(["Total"])), "'Total' in row 60.*left out", 60),
    "a total below dates": (MONTHS[:60].astype(object).append(pd.Index(["Sum"])), "'Sum'", 60),
    "a total below years": (pd.Index([*range(1990, 2000), "All"]), "'All' in row 10", 10),
    "a total without a label": (TEXT.append(pd.Index([None])), "nothing in row 60", 60),
    "a mistyped date": (TEXT.where(TEXT[7] != TEXT, "2015-18-01"), "'2015-18-01' in row 7", 60),
    "repeated text": (TEXT[[0, 1, 1, 2]], "repeats the date 2015-02-01", 4),
    "either order": (
        TEXT[:12].str.replace(r"(.*)-(.*)-(.*)", r"\3/\2/\1", regex=True),
        "order of day",
        12,
    ),
    "another language": (pd.Index(["janv. 2015", "févr. 2015"]), "cannot be read", 2),
    "a third in another language": (
        MONTHS[:60].strftime("%b %Y").str.replace("Ma", "Mä"),
        "'Mär 2015' in row 2, like 9 more.*order given",
        60,
    ),
    "days without a year": (DAYS.strftime("%b %d"), "without a year, such as 'Mar 01'", 62),
    "months without a year": (pd.Index(["Jan", "Feb", "Apr"]), "without a year", 3),
    "numbered weeks": (pd.Index(["Week 1", "Week 2", "Week 4"]), "without a year", 3),
    "months as periods of a day": (MONTHS[:6].to_period("D"), r"coarser.*\(every month", 152),
    "a wrong century": (
        pd.to_datetime(QUARTERS.strftime("%m/%y"), format="%m/%y"),
        "between 1975-04-01 and 2060-01-01.*century",
        400,
    ),
    "a wrong last year": (
        MONTHS[:12].insert(12, pd.Timestamp("2061-01-01")),
        "2061-01-01",
        553,
    ),
    "integers as nanoseconds": (pd.to_datetime(range(1960, 2020)), "such as 1960", 60),
    "one year swapped": (pd.DatetimeIndex(list(YEAR[:12])), "swapped", 12),
    "swapped": (
        pd.to_datetime(MONTHS[:24].strftime("%Y-%d-%m"), format="%Y-%m-%d"),
        "swapped",
        377,
    ),
    "irregular days": (
        DAYS[0] + pd.to_timedelta([0, 11, 50, 57, 130, 190, 203], "D"),
        "uneven",
        204,
    ),
    "opening hours": (hours_of(DAYS, range(8, 18))[:60], "only every hour from 08:00", 130),
    "a panel": (pd.MultiIndex.from_product([["a", "b"], MONTHS[:3]]), "among its levels", 6),
}


@pytest.mark.parametrize("name", DOUBTS)
def test_doubtful_labels_warn_at_the_callers_line(name):
    index, message, rows = DOUBTS[name]
    with pytest.warns(UserWarning, match=f"index of y.*{message}") as told:
        assert len(read(labelled(index))[0]) == rows
    assert len(told) == 1
    assert told[0].filename.endswith((__file__, "shapes.py"))


def partly_swapped(dates):
    return dates.map(lambda x: x.replace(month=x.day, day=x.month) if x.day <= 12 else x)


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (MONTHS.insert(5, pd.Timestamp("2015-05-17")), "uneven dates: 2015-05-17.*every month"),
        (DAYS.insert(5, pd.Timestamp("2023-03-05 12:00")), "uneven dates: 2023-03-05 12:00"),
        (WEEKS.insert(1, pd.Timestamp("2020-06-04")), "uneven dates: 2020-06-04"),
        (HOURS[0] + pd.to_timedelta(RNG.integers(1, 9000, 60).cumsum(), "s"), "uneven.*resample"),
        (partly_swapped(DAYS), "swapped"),
        (partly_swapped(YEAR), "swapped"),
        (DAYS.insert(62, pd.NaT), "no date in row 62"),
        (HOURS[[0, 1, 2, 2, 3]], "repeats.*tz_localize"),
    ],
)
def test_dates_on_no_calendar_are_refused(index, message):
    with pytest.raises(ValueError, match=f"index of y.*{message}"):
        read(labelled(index))


@pytest.mark.parametrize(
    "index", [list("abcd"), [3, 3, 1, 1], [True, False], ["S1", "S2"], ["Dec", "Jan"]]
)
def test_other_labels_are_only_names(index):
    values, later, labels = read(labelled(pd.Index(index)))
    assert_array_equal(values, VALUES[: len(index)])
    assert list(labels.index) == index
    assert later == [len(index), len(index) + 1]


@pytest.mark.parametrize("options", [{}, {"index_col": 0}, {"index_col": 0, "parse_dates": True}])
@pytest.mark.parametrize("code", ["%Y-%m-%d", "%Y%m%d", "%d %b %Y"])
def test_a_file_with_empty_rows_and_an_empty_column(options, code):
    lines = [f"{MONTHS[i].strftime(code)},{i}," for i in ROWS[::-1]]
    text = "\n".join(["Month ,sales,", *lines[:9], ",,", *lines[9:], ",,", ",,"])
    frame = pd.read_csv(io.StringIO(text), **options, date_format=code)
    values, later, labels = read(frame)
    assert_array_equal(values, HOLED)
    assert later == list(MONTHS[60:])
    assert labels.series == ("sales",)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_columns_of_time(frame):
    dates = MONTHS[ROWS]
    for columns in (
        {"when": [datetime.date(x.year, x.month, 1) for x in dates]},
        {"when": list(dates.strftime("%b %Y"))},
        {"period": list(dates.year * 100 + dates.month)},
        {"Year": list(dates.year), "Month": list(dates.month)},
        {"Year": list(dates.year), "Month": list(dates.strftime("%b"))},
    ):
        for empty in ([], [None, None]):
            table = {name: [*x, *empty] for name, x in {**columns, "y": VALUES[ROWS]}.items()}
            values, later, _ = read(frame(table))
            assert_array_equal(values, HOLED)
            assert later == list(MONTHS[60:])
    hours = {"day": list(HOURS.date[:60]), "time": list(HOURS.time[:60]), "y": VALUES}
    assert read(frame(hours))[1] == list(HOURS[60:])
    with pytest.warns(UserWarning, match="'year' of y looks like time"):
        read_data(frame({"year": [2001, 2001, 2002, 2002], "y": VALUES[:4]}))
    assert read(frame({"year": [2001, 2000, 2003], "y": [1.0, 2, 3]}))[1] == [2004, 2005]
    with pytest.warns(UserWarning, match="'a' of y looks like time.*set_index"):
        assert read_data(frame({"a": list(serial(dates)), "y": VALUES[ROWS]})).values.shape == (
            59,
            2,
        )
    with pytest.raises(ValueError, match="several columns of dates: 'a', 'b'"):
        read(frame({"a": list(TEXT), "b": list(TEXT), "y": VALUES}))
    with pytest.warns(UserWarning, match="no observations in the series 'b'"):
        read(frame({"a": VALUES, "b": VALUES * np.nan}))
    with pytest.raises(TypeError, match="'#DIV/0!'"):
        read(frame({"day": list(TEXT[:3]), "y": ["1.5", "#DIV/0!", "2"]}))
