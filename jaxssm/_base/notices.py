"""Report problems with an input: warnings at the user's own line, and parts of messages."""

import sys
import warnings
from types import FrameType

# This package, and those whose frames stand between a user's call and its code.
_LIBRARY_PACKAGES = ("jaxssm", "equinox", "jax", "jaxtyping")


class UnreadableError(ValueError):
    """Time labels cannot be used. The message is a sentence without its subject."""


def is_library_frame(frame: FrameType) -> bool:
    """Return whether a stack frame is in this package, or in one that wraps its functions."""
    package, _, _ = str(frame.f_globals.get("__name__")).partition(".")
    return package in _LIBRARY_PACKAGES


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning at the user's own line, so that each of their calls is reported."""
    frame = sys._getframe()
    stacklevel = 1
    while frame.f_back is not None and is_library_frame(frame):
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, category, stacklevel=stacklevel)


def format_label(label: object) -> str:
    """Format a time label for a message, leaving out a time of day that is midnight."""
    return str(label).removesuffix(" 00:00:00")
