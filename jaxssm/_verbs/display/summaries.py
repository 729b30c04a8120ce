"""Lay out tables as text for a terminal, and as HTML for a notebook."""

import dataclasses
import html
import math
from collections.abc import Sequence
from typing import NamedTuple


class TextTable(NamedTuple):
    """A table of text. The first column is aligned left and the others right."""

    header: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """A report that prints in a terminal and renders in a notebook.

    Attributes:
        title: The text above the tables.
        tables: The tables. Those without rows are not shown.
        notes: The lines below the tables.
    """

    title: str
    tables: list[TextTable]
    notes: list[str]

    def __add__(self, other: "Summary") -> "Summary":
        """Append the tables and the notes of another summary, under this one's title."""
        return Summary(
            title=self.title, tables=self.tables + other.tables, notes=self.notes + other.notes
        )

    def __str__(self) -> str:
        tables = [_as_text(table) for table in self.tables if table.rows]
        paragraphs = [self.title, *tables, "\n".join(self.notes)]
        return "\n\n".join(paragraph for paragraph in paragraphs if paragraph)

    __repr__ = __str__

    def __contains__(self, text: str) -> bool:
        return text in str(self)

    def _repr_html_(self) -> str:
        tables = "".join(_as_html(table) for table in self.tables if table.rows)
        notes = "<br>".join(map(html.escape, self.notes))
        return f"<div><pre>{html.escape(self.title)}</pre>{tables}<p>{notes}</p></div>"


def _as_text(table: TextTable) -> str:
    widths = [max(map(len, column)) for column in zip(table.header, *table.rows, strict=True)]

    def line(cells: tuple[str, ...]) -> str:
        first = cells[0].ljust(widths[0])
        others = [cell.rjust(width) for cell, width in zip(cells[1:], widths[1:], strict=True)]
        return "  ".join([first, *others]).rstrip()

    header = line(table.header)
    rows = [line(row) for row in table.rows]
    rule = "-" * max(map(len, [header, *rows]))
    return "\n".join([header, rule, *rows])


def _as_html(table: TextTable) -> str:
    header = _html_row(table.header, "th")
    rows = "".join(_html_row(row, "td") for row in table.rows)
    return f"<table>{header}{rows}</table>"


def _html_row(cells: tuple[str, ...], tag: str) -> str:
    elements = []
    for i, cell in enumerate(cells):
        side = "left" if i == 0 else "right"
        elements.append(f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>')
    return f"<tr>{''.join(elements)}</tr>"


def format_number(x: float) -> str:
    """Format an estimate to five significant digits, or as a dash if it is not finite."""
    return f"{x:.5g}" if math.isfinite(x) else "-"


def format_pvalue(p: float) -> str:
    """Format a p-value to three decimals, or as a dash if it is NaN."""
    if math.isnan(p):
        return "-"
    return "<0.001" if p < 0.001 else f"{p:.3f}"
