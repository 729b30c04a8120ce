"""Capture the names that a formula takes from the code that wrote it.

Pickled models hold `Scope` and `_Module`, so those classes and their fields must keep their names.
"""

import builtins
import copy
import importlib
import re
import sys
from collections.abc import Collection, Iterator, Mapping
from types import FunctionType, ModuleType
from typing import NamedTuple

import numpy as np

from .._base.notices import is_library_frame, warn

# Text in quotes or backticks, which holds no code.
QUOTED = r"""'[^']*'|"[^"]*"|`[^`]*`"""
# A name that is no attribute, and after it any "(" of a call, "." or "=" of a keyword argument.
_NAME_AND_SUFFIX = re.compile(r"(?<![\w.])([^\W\d]\w*)\s*([(.]|=(?!=))?")


class _Module(NamedTuple):
    """A stand-in for a module, which cannot be pickled."""

    name: str


class Scope(Mapping[str, object]):
    """Values by name, as they were when a formula was written. Scopes can be compared."""

    def __init__(self, values: Mapping[str, object]) -> None:
        self.kept = {name: _snapshot(value) for name, value in values.items()}

    def __getitem__(self, name: str) -> object:
        value = self.kept[name]
        return importlib.import_module(value.name) if isinstance(value, _Module) else value

    def __iter__(self) -> Iterator[str]:
        return iter(self.kept)

    def __len__(self) -> int:
        return len(self.kept)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Scope) or self.kept.keys() != other.kept.keys():
            return False
        return all(_equal(value, other.kept[name]) for name, value in self.kept.items())


def _snapshot(value: object) -> object:
    """Copy a container that its owner may change, and replace a module by its name."""
    if isinstance(value, ModuleType):
        return _Module(value.__name__)
    return copy.deepcopy(value) if isinstance(value, list | dict | set | np.ndarray) else value


def _equal(a: object, b: object) -> bool:
    """Compare two values as wholes, even if they are arrays."""
    try:
        return a is b or np.array_equal(np.asarray(a), np.asarray(b))
    except (TypeError, ValueError):
        return False


def callers_names(
    formula: str, columns: Collection[str], provided: Mapping[str, object]
) -> dict[str, object]:
    """Look up the names of a formula in the user's code, except for the `columns` of the data.

    The functions `provided` by formulaic are never replaced, so that a variable called `C` or
    `scale` does not change what they do.
    """
    frame = sys._getframe()
    while frame.f_back is not None and is_library_frame(frame):
        frame = frame.f_back
    visible = {**frame.f_globals, **frame.f_locals}
    code = re.sub(QUOTED, "''", formula)
    values = {}
    for name, suffix in _NAME_AND_SUFFIX.findall(code):
        if name in columns or name not in visible or suffix == "=":
            continue
        value = visible[name]
        hides_builtin = hasattr(builtins, name) and not callable(value)
        would_hide_function = suffix in ("(", ".") and (name in provided or hides_builtin)
        if not would_hide_function:
            values[name] = value
        elif isinstance(value, FunctionType) and value.__globals__ is frame.f_globals:
            warn(
                f"In a formula, {name}() is formulaic's own function and not yours. To use "
                "yours, give it another name."
            )
    return values
