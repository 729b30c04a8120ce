"""Tables that print in a terminal and render in a notebook."""

import dataclasses
import html
import math
from collections.abc import Sequence
from typing import NamedTuple


class TextTable(NamedTuple):
    """Rows of text. The first column is aligned left and the others right."""

    header: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """A title, tables and notes."""

    title: str
    tables: list[TextTable]
    notes: list[str]

    def __add__(self, other: "Summary") -> "Summary":
        return Summary(self.title, self.tables + other.tables, self.notes + other.notes)

    def __str__(self) -> str:
        blocks = [self.title, *(_as_text(table) for table in self.tables if table.rows)]
        return "\n\n".join(filter(None, [*blocks, "\n".join(self.notes)]))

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
        rest = (cell.rjust(width) for cell, width in zip(cells[1:], widths[1:], strict=True))
        return "  ".join([cells[0].ljust(widths[0]), *rest]).rstrip()

    rule = "-" * max(len(line(row)) for row in (table.header, *table.rows))
    return "\n".join([line(table.header), rule, *map(line, table.rows)])


def _as_html(table: TextTable) -> str:
    def row(cells: tuple[str, ...], tag: str) -> str:
        sides = ["left"] + ["right"] * (len(cells) - 1)
        pairs = zip(cells, sides, strict=True)
        inner = "".join(f'<{tag} style="text-align:{s}">{html.escape(c)}</{tag}>' for c, s in pairs)
        return f"<tr>{inner}</tr>"

    return f"<table>{row(table.header, 'th')}{''.join(row(r, 'td') for r in table.rows)}</table>"


def number(x: float) -> str:
    """An estimate, or a dash if it is not finite."""
    return f"{x:.5g}" if math.isfinite(x) else "-"


def probability(p: float) -> str:
    """A p-value, or a dash if there is none."""
    return "-" if math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"
