"""Word the errors for values that should be numbers: which cell is at fault, and what to do."""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from .._base.extras import Index
from .._base.notices import format_label

Item = TypeVar("Item")
Result = TypeVar("Result")

_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
# A number with a decimal comma or with separators of thousands, such as "1,5" or "1 234.5".
_LOCAL_NUMBER = re.compile(r"\s*[-+]?(\d+,\d+|\d{1,3}([,.'\s]\d{3})+([.,]\d+)?)\s*")
# A line of a file that was not split into its fields.
_SEVERAL_FIELDS = re.compile(r"\d\S*[;\t|]|[;\t|]\s*[-+]?\d|\d,.*,.*\d")
# What pandas calls a later column under a title. The first may be a saved index.
_NO_HEADING = re.compile(r"Unnamed: [1-9]")


class NotNumericError(TypeError, ValueError):
    """An argument holds something other than real numbers."""


class NumbersAsTextError(NotNumericError):
    """An argument holds text, all of which spells numbers."""


class Source(NamedTuple):
    """Where some values come from, as far as a message needs to know.

    Attributes:
        name: What the message calls them.
        is_column: Whether they are a column of a table, which may have been read from a file.
        index: The labels of their rows, if they have any.
        if_categories: The remedy to offer if they are names rather than numbers.
    """

    name: str
    is_column: bool = False
    index: Index | None = None  # type: ignore[assignment]
    if_categories: str = ""


def spells_number(text: str) -> bool:
    """Return whether text is a number, with a point or a comma for its decimals."""
    return bool(_NUMBER.fullmatch(text) or _LOCAL_NUMBER.fullmatch(text))


def not_numeric_error(source: Source, contents: object, remedy: str = "") -> NotNumericError:
    """Return the error for values that hold `contents`, such as "dates"."""
    return NotNumericError(_message(source, contents, remedy))


def text_error(source: Source, cells: np.ndarray) -> NotNumericError:
    """Return the error for an array of objects with text among them.

    One bad cell makes a reader leave its whole column as text, so that cell is the one to name.
    """
    texts = {i: str(cell) for i, cell in enumerate(cells.flat) if isinstance(cell, str | bytes)}
    faulty = [i for i, text in texts.items() if not _NUMBER.fullmatch(text)]
    if not faulty:
        contents = f"text ({next(iter(texts.values()))!r})"
        return NumbersAsTextError(_message(source, contents, "Convert the text to numbers."))

    strays = [i for i in faulty if not spells_number(texts[i])]
    position = (strays or faulty)[0]
    text = texts[position]
    has_numbers = len(strays) < len(texts) or any(map(_is_finite_number, cells.flat))
    if _NO_HEADING.search(source.name):
        remedy = "The column has no heading, so the table may begin with a title."
        for_file = "For a file, set skiprows= of pandas.read_csv."
    elif not strays:
        remedy = "Convert the text to numbers."
        for_file = "For a file, set decimal= or thousands= of pandas.read_csv."
    elif has_numbers:
        remedy = "Correct that cell, or make it NaN if the value is missing."
        for_file = f"For a file, see na_values=[{text!r}] or skiprows= of pandas.read_csv."
    elif _SEVERAL_FIELDS.search(text):
        remedy = "It seems to hold several fields."
        for_file = "For a file, set sep= of pandas.read_csv."
    else:
        remedy = source.if_categories
        for_file = ""
    if source.is_column:
        remedy = f"{remedy} {for_file}"
    return not_numeric_error(
        source, f"text ({text!r}){locate_cell(source, cells, position)}", remedy
    )


def locate_cell(source: Source, cells: np.ndarray, position: int) -> str:
    """Say where the cell at a flat position is, as in " in row 3 (2015-04-01)"."""
    if cells.ndim == 0:
        return ""
    row, *others = np.unravel_index(position, cells.shape)
    if others:
        return f" at [{', '.join(map(str, (row, *others)))}]"
    label = str(row) if source.index is None else format_label(source.index[row])
    return f" in row {row}" if label == str(row) else f" in row {row} ({label})"


def read_all(read: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Read each series of a batch, and if several fail, raise the error that names the cause.

    A bad cell in a long frame leaves the numbers of all the other series as text too.
    """
    results = []
    symptom = None
    for item in items:
        try:
            results.append(read(item))
        except NumbersAsTextError as error:
            symptom = symptom or error
    if symptom is not None:
        raise symptom
    return results


def _is_finite_number(cell: object) -> bool:
    return isinstance(cell, int | float) and bool(np.isfinite(float(cell)))


def _message(source: Source, contents: object, remedy: str) -> str:
    return f"{source.name} must hold real numbers, but holds {contents}. {remedy}".strip()
