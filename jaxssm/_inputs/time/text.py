"""Read dates that are written as text. Each is respelled in ISO 8601, which pandas then parses."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.extras import Index
from .clock import pandas
from .numbers import names_only_time

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    spelling: number
    for number, name in enumerate(_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
# The words for a part of the year, such as the "Q" of "2015Q3", and the months in each.
_MONTHS_IN_PART = {"q": 3, "qtr": 3, "quarter": 3, "h": 6, "s": 6, "m": 1}
_WEEK_WORDS = ("w", "wk", "week")

_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
# The groups are the hour, minute, second, am or pm, a name of UTC, and an offset from it.
_TIME = re.compile(
    r"(?:(?<=\d)t|[\s,_]+(?:at )?)(\d\d?)(?::(\d\d)(:\d\d(?:[.,]\d+)?)?|(?= ?[ap]m))\s*([ap]m)?"
    r"\s*(z|utc|gmt)?\s*([+-]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"\b(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b")
# Text that adds nothing to a date, including the end of a range such as 2015-01-05/2015-01-11.
_FILLER = re.compile(r"(?<=\d)(st|nd|rd|th)\b|\bof\b|[年月日]|/\d{4}-\d\d-\d\d$")
_FOOTNOTE = re.compile(r"(?<=\d)\s*(\*+|\([^\W\d]+\.?\)|\[\w+\])$")
_SPAN_OF_YEARS = re.compile(r"(\d{4})[-/](\d\d|\d{4})")
_YEAR_AND_PART = re.compile(r"(\d{4})[-/:_ ](\d\d?)")
_NUMBER = re.compile(r"-?\d+(\.\d*)?|\d{4,5},\d+")
_YEAR_OR_DATE = re.compile(r"(?<!\d)(1[89]|20)\d\d(?!\d)|\d\d?[-/.]\d\d?[-/.]\d\d")
_WORD = re.compile(r"[0-9]+|[^\W\d_]+|[^-\s/.,:_']")

# What the words of a date may mean, by their shape. In a shape, Y is a full year, n a number, M the
# name of a month, P the word for a part of the year and W that for a week. In a layout, y, m, d and
# w are the year, month, day and week, and p is the number of the part.
_LAYOUTS: dict[str, tuple[str, ...]] = {
    "Ynn": ("ymd",),
    "nnY": ("mdy", "dmy"),
    "nnn": ("mdy", "dmy", "ymd"),
    "Yn": ("ym",),
    "nY": ("my",),
    "YMn": ("ymd",),
    "nMY": ("dmy",),
    "MnY": ("mdy",),
    "nMn": ("dmy",),
    "Mnn": ("mdy",),
    "YM": ("ym",),
    "MY": ("my",),
    "Mn": ("my",),
    "nM": ("ym",),
    "nn": ("my", "ym"),
    "YPn": ("yPp",),
    "YnP": ("ypP",),
    "PnY": ("Ppy",),
    "nPY": ("pPy",),
    "Pnn": ("Ppy",),
    "nPn": ("pPy", "yPp"),
    "YWn": ("yWw",),
    "YWnn": ("yWwd",),
    "WnY": ("Wwy",),
}
# A whole column is read once with each of these positions in the layouts of its shapes.
_MONTH_FIRST = (0, 1, 2)
_DAY_FIRST = (1, 0, 2)

# As in POSIX, two digits up to this one are a year after 2000.
_LAST_SHORT_YEAR = 68
# Text that pandas parses as a missing date.
_INVALID = "?"


class _SplitDate(NamedTuple):
    """A date in words, with its shape (a key of `_LAYOUTS`) and any time of day in ISO form."""

    shape: str
    words: list[str]
    time: str


def clean_text(label: object) -> str:
    """Return a label as text, without stray spaces, quotes, wide characters or footnote marks."""
    text = unicodedata.normalize("NFKC", str(label)).strip(" \t\r\n\ufeff'\"")
    return _FOOTNOTE.sub("", text)


def look_like_dates(texts: Sequence[str]) -> bool:
    """Return whether most texts hold a year or a date in digits, even if they cannot be read."""
    return sum(_YEAR_OR_DATE.search(text) is not None for text in texts) > 0.8 * len(texts)


def skips_a_step(texts: Sequence[str]) -> bool:
    """Return whether names of time points, such as "March" or "week 7", are not evenly in order."""
    if all(text.lower() in _MONTHS for text in texts):
        months = [_MONTHS[text.lower()] for text in texts]
        return bool(np.any(np.diff(months) % 12 != 1))
    matches = [re.fullmatch(r"([^\W\d_]+)[ _]?(\d{1,9})", text) for text in texts]
    numbers = [int(match[2]) for match in matches if match and names_only_time(match[1])]
    if len(numbers) < len(texts) or len(numbers) < 2:
        return False
    steps = np.diff(numbers)
    return bool(steps.min() < 0 or np.ptp(steps) > 0)


def as_numbers(texts: Sequence[str]) -> np.ndarray | None:
    """Read text that is mostly numbers, with NaN for the rest. Return None for other text."""
    is_month_dot_year = re.fullmatch(r"\d\d?\.(19|20)\d\d", texts[0])
    if is_month_dot_year and look_like_dates(texts):
        return None
    texts = _shorten_spans(_join_quarters(texts))
    numbers = np.array(
        [float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else np.nan for text in texts]
    )
    return numbers if np.mean(np.isfinite(numbers)) > 0.5 else None


def _join_quarters(texts: Sequence[str]) -> Sequence[str]:
    """Respell 2015-4 as 20154, if the texts run through the quarters of several years."""
    matches = [match for match in map(_YEAR_AND_PART.fullmatch, texts) if match]
    years = {match[1] for match in matches}
    parts = {match[2] for match in matches}
    if len(matches) > 4 and parts == {"1", "2", "3", "4"} and len(years) > 1:
        return [re.sub(r"(?<=^\d{4})[-/:_ ]", "", text) for text in texts]
    return texts


def _shorten_spans(texts: Sequence[str]) -> Sequence[str]:
    """Respell 2015/16 as 2015, if there are several such spans and each covers two years."""
    matches = [_SPAN_OF_YEARS.fullmatch(text) for text in texts]
    spans = {(int(match[1]), int(match[2])) for match in matches if match}
    if len(spans) > 1 and all((first + 1 - last) % 100 == 0 for first, last in spans):
        return [match[1] if match else text for match, text in zip(matches, texts, strict=True)]
    return texts


def as_durations(texts: Sequence[str]) -> Index | None:
    """Read times of day without a date, and durations as pandas writes them, if all are such."""
    with_seconds = []
    for text in texts:
        match = re.fullmatch(r"(\d+ days? )?\d\d?:\d\d(?P<seconds>:\d\d(\.\d+)?)?", text)
        if match is None:
            return None
        with_seconds.append(text if match["seconds"] else f"{text}:00")
    return pandas().to_timedelta(with_seconds, errors="coerce")


def as_dates(texts: Sequence[str]) -> list[Index]:
    """Return the readings that make dates of most texts, with the customary one first.

    A text that is no date under a reading is NaT there.
    """
    if all(map(_ISO.fullmatch, texts)):
        return [_parse_iso(texts)]
    dates = [_split_date(text) for text in texts]
    choices: tuple[int, ...]
    if all(len(_LAYOUTS.get(date.shape, ())) <= 1 for date in dates):
        choices = (0,)
    elif re.match(r"\d\d?\.\d", texts[0]):
        # Whoever writes dots puts the day first.
        choices = _DAY_FIRST
    else:
        choices = _MONTH_FIRST
    spellings = dict.fromkeys(_respell(dates, choice) for choice in choices)
    readings = [_parse_iso(spelling) for spelling in spellings]
    most_read = max(reading.notna().sum() for reading in readings)
    if 2 * most_read < len(texts):
        return []
    return [reading for reading in readings if reading.notna().sum() == most_read]


def _split_date(text: str) -> _SplitDate:
    """Split a date into words, leaving out its weekday and keeping its time of day apart."""
    text = _FILLER.sub(" ", _WEEKDAY.sub("", text.lower())).strip()
    time = ""
    if match := _TIME.search(text):
        time = _iso_time(match)
        text = text[: match.start()]
    if re.fullmatch(r"\d{8}", text):
        text = f"{text[:4]} {text[4:6]} {text[6:]}"
    words = _WORD.findall(text)
    return _SplitDate(shape="".join(map(_shape_of, words)), words=words, time=time)


def _iso_time(match: re.Match[str]) -> str:
    """Respell a match of `_TIME` in ISO form."""
    hour_text, minute, second, am_or_pm, utc, offset = match.groups()
    hour = int(hour_text)
    if am_or_pm:
        hour = hour % 12 + (12 if am_or_pm == "pm" else 0)
    second = (second or ":00").replace(",", ".")
    zone = offset or ("Z" if utc else "")
    return f"T{hour:02}:{minute or '00'}{second}{zone}"


def _shape_of(word: str) -> str:
    """Return the letter for a word in the keys of `_LAYOUTS`, or "?" if it has none."""
    if word.isascii() and word.isdigit():
        return {1: "n", 2: "n", 4: "Y"}.get(len(word), "?")
    if word in _MONTHS:
        return "M"
    if word in _MONTHS_IN_PART:
        return "P"
    return "W" if word in _WEEK_WORDS else "?"


def _respell(dates: list[_SplitDate], choice: int) -> tuple[str, ...]:
    """Respell dates in ISO form under one choice of layout, with "" for those that fit none."""
    all_fields = [_name_fields(date, choice) for date in dates]
    short_years = [int(fields["y"]) for fields in all_fields if fields and len(fields["y"]) <= 2]
    full_years = _full_years(short_years)
    return tuple(
        _iso_date(fields, full_years) + date.time if fields else ""
        for fields, date in zip(all_fields, dates, strict=True)
    )


def _name_fields(date: _SplitDate, choice: int) -> dict[str, str] | None:
    """Key the words of a date by the letters of the chosen layout, or else of its last one."""
    layouts = _LAYOUTS.get(date.shape)
    if layouts is None:
        return None
    layout = layouts[min(choice, len(layouts) - 1)]
    fields = dict(zip(layout, date.words, strict=True))
    return fields if len(fields["y"]) > 1 else None


def _full_years(short_years: list[int]) -> dict[int, int]:
    """Map two-digit years into the shortest span that holds them all, ending by 2068."""
    distinct = np.unique(short_years)
    if not len(distinct):
        return {}
    # On a circle of 100 years, the span ends where the longest gap begins.
    gaps = np.diff(distinct, append=distinct[0] + 100)
    last = int(distinct[np.argmax(gaps)])
    end = last + (2000 if last <= _LAST_SHORT_YEAR else 1900)
    return {int(year): end - (last - int(year)) % 100 for year in distinct}


def _iso_date(fields: dict[str, str], full_years: dict[int, int]) -> str:
    """Respell the fields of a date in ISO form. A week, month or quarter gives its first day."""
    year = int(fields["y"])
    if len(fields["y"]) <= 2:
        year = full_years[year]
    day = int(fields.get("d", 1))
    if "w" in fields:
        try:
            return datetime.date.fromisocalendar(year, int(fields["w"]), day).isoformat()
        except ValueError:
            return _INVALID
    if "p" in fields:
        month = (int(fields["p"]) - 1) * _MONTHS_IN_PART[fields["P"]] + 1
    else:
        month = _MONTHS.get(fields["m"]) or int(fields["m"])
    return f"{year:04}-{month:02}-{day:02}" if month > 0 else _INVALID


def _parse_iso(texts: Sequence[str]) -> Index:
    """Parse ISO dates. If any state an offset from UTC, those that do not are NaT.

    All are then shown with the offset of the latest.
    """
    zoned = np.array([_states_offset(text) for text in texts])
    parse = pandas().to_datetime
    if not zoned.any():
        return parse(list(texts), format="ISO8601", errors="coerce")
    dates = parse(list(texts), format="ISO8601", errors="coerce", utc=True).where(zoned)
    if not dates.notna().any():
        return dates
    latest = pandas().Timestamp(texts[dates.argmax()])
    return dates.tz_convert(latest.tz)


def _states_offset(text: str) -> bool:
    has_suffix = len(text) > len("2000-01-01T00:00:00")
    return has_suffix and re.search(r"T.*(Z|[+-][\d:]+)$", text) is not None
