"""Dates that are written as text. Each is respelled in ISO 8601, which pandas then parses."""

import datetime
import re
import unicodedata
from collections.abc import Sequence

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
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_TIME = re.compile(
    r"(?:(?<=\d)t|[\s,_]+(?:at )?)(\d\d?)(?::(\d\d)(:\d\d(?:[.,]\d+)?)?|(?= ?[ap]m))\s*([ap]m)?"
    r"\s*(z|utc|gmt)?\s*([+-]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"\b(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b")
_FILLER = re.compile(r"(?<=\d)(st|nd|rd|th)\b|\bof\b|[年月日]|/\d{4}-\d\d-\d\d$")
_FOOTNOTE = re.compile(r"(?<=\d)\s*(\*+|\([^\W\d]+\.?\)|\[\w+\])$")
_SPAN = re.compile(r"(\d{4})[-/](\d\d|\d{4})")
_PARTS = {"q": 3, "qtr": 3, "quarter": 3, "h": 6, "s": 6, "m": 1}

# What the fields may mean, by their shape: Y is a full year, n a number, M the name of a month, P
# the letter of a part of the year and W that of a week. Of the meanings, p is that part's number.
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
# The readings of a whole column: which of a shape's layouts each one takes.
_ORDERS = range(3)


def has_years(texts: Sequence[str]) -> bool:
    """Whether text looks like dates, even if it cannot be read."""
    pattern = re.compile(r"(?<!\d)(1[89]|20)\d\d(?!\d)|\d\d?[-/.]\d\d?[-/.]\d\d")
    return sum(pattern.search(text) is not None for text in texts) > 0.8 * len(texts)


def skips_a_step(texts: Sequence[str]) -> bool:
    """Whether names of time points, such as "March" or "week 7", do not follow each other."""
    if all(text.lower() in _MONTHS for text in texts):
        return bool(np.any(np.diff([_MONTHS[text.lower()] for text in texts]) % 12 != 1))
    found = [re.fullmatch(r"([^\W\d_]+)[ _]?(\d{1,9})", text) for text in texts]
    steps = np.diff([int(x[2]) for x in found if x and names_only_time(x[1])])
    return len(steps) == len(texts) - 1 > 0 and bool(steps.min() < 0 or np.ptp(steps))


def as_numbers(texts: Sequence[str]) -> np.ndarray | None:
    """Text that is mostly numbers, with NaN for the rest.

    A span such as 2015/16 is its start, and quarters such as 2015-4 are 20154.
    """
    if re.fullmatch(r"\d\d?\.(19|20)\d\d", texts[0]) and has_years(texts):
        return None
    parts = [x for text in texts if (x := re.fullmatch(r"(\d{4})[-/:_ ](\d\d?)", text))]
    if len(parts) > 4 and {x[2] for x in parts} == set("1234") and len({x[1] for x in parts}) > 1:
        texts = [re.sub(r"(?<=^\d{4})[-/:_ ]", "", text) for text in texts]
    spans = [_SPAN.fullmatch(text) for text in texts]
    years = [(int(span[1]), int(span[2])) for span in spans if span]
    if len(set(years)) > 1 and all((first + 1 - last) % 100 == 0 for first, last in years):
        texts = [span[1] if span else text for span, text in zip(spans, texts, strict=True)]
    plain = re.compile(r"-?\d+(\.\d*)?|\d{4,5},\d+")
    numbers = [float(x.replace(",", ".")) if plain.fullmatch(x) else np.nan for x in texts]
    return np.array(numbers) if np.mean(np.isfinite(numbers)) > 0.5 else None


def as_durations(texts: Sequence[str]) -> Index | None:
    """Times of day without a date, and durations as pandas writes them."""
    found = [re.fullmatch(r"(\d+ days? )?\d\d?:\d\d(:\d\d(\.\d+)?)?", text) for text in texts]
    spelled = [match[0] + ":00" * (match[2] is None) for match in found if match]
    if len(spelled) < len(texts):
        return None
    return pandas().to_timedelta(spelled, errors="coerce")


def tidy(text: object) -> str:
    """Text without the spaces, quotes, wide characters and footnote marks that files add."""
    return _FOOTNOTE.sub("", unicodedata.normalize("NFKC", str(text)).strip(" \t\r\n\ufeff'\""))


def as_dates(texts: Sequence[str]) -> list[Index]:
    """The readings that make dates of most entries, the customary one first. The rest are NaT."""
    if all(map(_ISO.fullmatch, texts)):
        return [_parse(texts)]
    split = [_split(text) for text in texts]
    # Whoever writes dots puts the day first.
    orders = (1, 0, 2) if re.match(r"\d\d?\.\d", texts[0]) else _ORDERS
    spelled = []
    for order in orders if any(len(_LAYOUTS.get(x[0], ())) > 1 for x in split) else (0,):
        fields = [_fields(shape, words, order) for shape, words, _ in split]
        century = _centuries([int(f["y"]) for f in fields if f and len(f["y"]) <= 2])
        iso = [_iso(f, century) + x[2] if f else "" for f, x in zip(fields, split, strict=True)]
        if iso not in spelled:
            spelled.append(iso)
    readings = list(map(_parse, spelled))
    most = max(reading.notna().sum() for reading in readings)
    return [x for x in readings if x.notna().sum() == most and 2 * most >= len(texts)]


def _split(text: str) -> tuple[str, list[str], str]:
    """The shape of a date, its words, and its time of day in ISO form."""
    text, time = _FILLER.sub(" ", _WEEKDAY.sub("", text.lower())).strip(), ""
    if found := _TIME.search(text):
        hour, minute, second, half, utc, offset = found.groups()
        hour = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
        zone = offset or ("Z" if utc else "")
        time = f"T{hour:02}:{minute or '00'}{(second or ':00').replace(',', '.')}{zone}"
        text = text[: found.start()]
    if re.fullmatch(r"\d{8}", text):
        text = f"{text[:4]} {text[4:6]} {text[6:]}"
    words = re.findall(r"[0-9]+|[^\W\d_]+|[^-\s/.,:_']", text)
    return "".join(map(_shape, words)), words, time


def _shape(word: str) -> str:
    if word.isascii() and word.isdigit():
        return {1: "n", 2: "n", 4: "Y"}.get(len(word), "?")
    week = word in ("w", "wk", "week")
    return "M" if word in _MONTHS else "P" if word in _PARTS else "W" if week else "?"


def _fields(shape: str, words: list[str], order: int) -> dict[str, str] | None:
    layouts = _LAYOUTS.get(shape)
    if layouts is None:
        return None
    fields = dict(zip(layouts[min(order, len(layouts) - 1)], words, strict=True))
    return fields if len(fields["y"]) > 1 else None


def _centuries(years: list[int]) -> dict[int, int]:
    """Full years for two digits: the shortest span that holds them all, ending by 2068."""
    distinct = np.unique(years)
    if not len(distinct):
        return {}
    last = int(distinct[np.argmax(np.diff(distinct, append=distinct[0] + 100))])
    end = last + (2000 if last <= 68 else 1900)
    return {int(year): end - (last - int(year)) % 100 for year in distinct}


def _iso(fields: dict[str, str], century: dict[int, int]) -> str:
    year, day = int(fields["y"]), int(fields.get("d", 1))
    year = century[year] if len(fields["y"]) <= 2 else year
    if "w" in fields:
        try:
            return datetime.date.fromisocalendar(year, int(fields["w"]), day).isoformat()
        except ValueError:
            return "?"
    if "p" in fields:
        month = (int(fields["p"]) - 1) * _PARTS[fields["P"]] + 1
    else:
        month = _MONTHS.get(fields["m"]) or int(fields["m"])
    return f"{year:04}-{month:02}-{day:02}" if month > 0 else "?"


def _parse(iso: Sequence[str]) -> Index:
    """Dates that state their offsets from UTC are shown with that of the latest."""
    offsets = [re.search(r"T.*(Z|[+-][\d:]+)$", text) if len(text) > 19 else None for text in iso]
    zoned = np.array([offset is not None for offset in offsets])
    parse = pandas().to_datetime
    if not zoned.any():
        return parse(list(iso), format="ISO8601", errors="coerce")
    dates = parse(list(iso), format="ISO8601", errors="coerce", utc=True).where(zoned)
    if not dates.notna().any():
        return dates
    return dates.tz_convert(pandas().Timestamp(iso[dates.argmax()]).tz)
