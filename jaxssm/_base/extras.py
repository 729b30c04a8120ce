"""Optional packages, imported only when they are needed."""

import importlib
import sys
from collections.abc import Iterator
from types import ModuleType
from typing import Any, Protocol, TypeGuard

import numpy as np

_EXTRA_OF = {"pandas": "frames", "matplotlib": "plot", "formulaic": "formula"}


class Foreign(Protocol):
    """An object of an optional package, whose class cannot be imported just to name it."""

    def __getattr__(self, name: str) -> Any: ...


class Labelled(Foreign, Protocol):
    """A pandas or polars object that has rows."""

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[Any]: ...

    def __getitem__(self, key: object) -> Any: ...

    def __array__(self) -> np.ndarray: ...


class Index(Labelled, Protocol):
    """A pandas index."""

    def __contains__(self, label: object) -> bool: ...


class Frame(Labelled, Protocol):
    """A pandas or polars data frame, or one of its columns."""


class Figure(Foreign, Protocol):
    """A matplotlib figure."""


class MatplotlibAxes(Foreign, Protocol):
    """One panel of a matplotlib figure."""


def require(module: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}. Run `pip install {package}`, or install jaxssm with "
            f"its [{_EXTRA_OF[package]}] extra."
        ) from error


def is_from(value: object, package: str, *classes: str) -> TypeGuard[Frame]:
    """Whether `value` is one of a package's classes, without importing the package."""
    module = sys.modules.get(package)
    return module is not None and isinstance(value, tuple(getattr(module, c) for c in classes))
