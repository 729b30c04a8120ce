"""Import optional packages only when they are needed, and type their objects without them."""

import importlib
import sys
from collections.abc import Iterator
from types import ModuleType
from typing import Any, Protocol, TypeGuard

import numpy as np

# The extra of jaxssm that installs each optional package.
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
    """One subplot of a matplotlib figure."""


def require(module: str, purpose: str) -> ModuleType:
    """Import `module`, or raise an `ImportError` that names `purpose` and the extra to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}. Run `pip install {package}`, or install jaxssm with "
            f"its [{_EXTRA_OF[package]}] extra."
        ) from error


def is_from(value: object, package: str, *classes: str) -> TypeGuard[Frame]:
    """Return whether `value` is an instance of one of a package's classes, given by name.

    The package is never imported. If nothing has imported it, none of its objects can exist.
    """
    module = sys.modules.get(package)
    if module is None:
        return False
    return isinstance(value, tuple(getattr(module, name) for name in classes))
