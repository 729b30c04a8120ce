"""Say what was doubtful about an input."""

import sys
import warnings
from types import FrameType

# Packages whose frames stand between a user's call and this package's code.
_BETWEEN = ("jaxssm", "equinox", "jax", "jaxtyping")


class UnreadableError(ValueError):
    """Time labels that cannot be used. The message is a sentence without its subject."""


def is_ours(frame: FrameType) -> bool:
    """Whether a frame is this package's, or that of something which wraps its functions."""
    return str(frame.f_globals.get("__name__")).partition(".")[0] in _BETWEEN


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, so that each call of theirs is reported."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and is_ours(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def show(label: object) -> str:
    """A time label, without a time of day that is midnight."""
    return str(label).removesuffix(" 00:00:00")
