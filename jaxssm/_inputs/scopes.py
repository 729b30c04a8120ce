"""The names that a formula takes from the code that wrote it."""

import builtins
import copy
import importlib
import re
import sys
from collections.abc import Collection, Iterator, Mapping
from types import FunctionType, ModuleType
from typing import NamedTuple

import numpy as np

from .._base.notices import is_ours, warn

# Text in quotes or backticks, which holds no code.
QUOTED = r"""'[^']*'|"[^"]*"|`[^`]*`"""


class _Module(NamedTuple):
    """Stands for a module, which cannot be pickled."""

    name: str


class Scope(Mapping[str, object]):
    """Values by name, as they were when a formula was written. Scopes can be compared."""

    def __init__(self, values: Mapping[str, object]) -> None:
        self.kept = {name: _kept(value) for name, value in values.items()}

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


def _kept(value: object) -> object:
    if isinstance(value, ModuleType):
        return _Module(value.__name__)
    return copy.deepcopy(value) if isinstance(value, list | dict | set | np.ndarray) else value


def _equal(a: object, b: object) -> bool:
    try:
        return a is b or np.array_equal(np.asarray(a), np.asarray(b))
    except (TypeError, ValueError):
        return False


def callers_names(
    formula: str, data: Collection[str], provided: Mapping[str, object]
) -> dict[str, object]:
    """What the names in a formula mean in the user's code, except for the columns of the data.

    A function that formulas provide is never replaced, so that a variable called `C` or `scale`
    does not change what they do.
    """
    frame = sys._getframe()
    while frame.f_back is not None and is_ours(frame):
        frame = frame.f_back
    visible, code = {**frame.f_globals, **frame.f_locals}, re.sub(QUOTED, "''", formula)
    found = {}
    for name, use in re.findall(r"(?<![\w.])([^\W\d]\w*)\s*([(.]|=(?!=))?", code):
        if name in data or name not in visible or use == "=":
            continue
        value = visible[name]
        if not (use and (name in provided or (hasattr(builtins, name) and not callable(value)))):
            found[name] = value
        elif isinstance(value, FunctionType) and value.__globals__ is frame.f_globals:
            warn(
                f"In a formula, {name}() is formulaic's own function and not yours. To use "
                "yours, give it another name."
            )
    return found
