"""Names and indexes that travel beside arrays without being arrays."""

import dataclasses
import difflib
from collections.abc import Collection, Iterable
from typing import Any, Self

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class StaticRecord:
    """The base of a record that holds indexes or NumPy arrays, as a static field of a pytree.

    JAX hashes and compares static fields. Indexes and arrays cannot be hashed, and they compare
    entry by entry, so these records compare them as wholes.
    """

    def replace(self, **fields: object) -> Self:
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **fields)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and _same(vars(self), vars(other))

    def __hash__(self) -> int:
        return hash(type(self))


class Labels:
    """The labels that a part of a model was given, such as the index of each of its inputs.

    The keys follow the names of the part's fields, and an absent key gives None. Pickled models
    hold this class, so its one attribute must keep its name.
    """

    def __init__(self, **entries: object) -> None:
        self.entries = {name: value for name, value in entries.items() if value is not None}

    def __getitem__(self, name: str) -> Any:
        return self.entries.get(name)

    def updated(self, **entries: object) -> "Labels":
        """A copy with some values changed."""
        return Labels(**{**self.entries, **entries})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Labels) and _same(self.entries, other.entries)

    def __hash__(self) -> int:
        return hash(frozenset(self.entries))

    def __repr__(self) -> str:
        return f"Labels({', '.join(self.entries)})"


def _same(a: Any, b: Any) -> bool:
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(_same(a[name], b[name]) for name in a)
    if isinstance(a, tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, np.ndarray):
        return np.array_equal(a, b, equal_nan=a.dtype.kind == b.dtype.kind == "f")
    return bool(a.equals(b) if hasattr(a, "equals") else a == b)


def unknown_name(what: str, name: object, known: Iterable[object]) -> ValueError:
    """The error for a name that is not among the known ones."""
    names = list(dict.fromkeys(map(str, known)))
    close = difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    choices = ", ".join(map(repr, names[:20])) + (", ..." if len(names) > 20 else "")
    return ValueError(f"Unknown {what} {name!r}.{hint} The choices are: {choices or 'none'}.")


def choose(what: str, name: object, known: Collection[str]) -> None:
    """Refuse a name that is not among the known ones."""
    if name not in known:
        raise unknown_name(what, name, known)
