"""Optional packages, imported only when they are needed."""

import importlib
import sys
from typing import Any

_EXTRA_OF = {"pandas": "frames", "matplotlib": "plot", "formulaic": "formula"}


def require(module: str, purpose: str) -> Any:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}. Run `pip install {package}`, or install jaxssm with "
            f"its [{_EXTRA_OF[package]}] extra."
        ) from error


def is_from(value: Any, package: str, *classes: str) -> bool:
    """Whether `value` is one of a package's classes, without importing the package."""
    module = sys.modules.get(package)
    return module is not None and isinstance(value, tuple(getattr(module, c) for c in classes))
