"""Say what a long wait is for, on a terminal or in a notebook."""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Iterator

PATIENCE_SECONDS = 2.5
_REFRESH_SECONDS = 0.5

# The reasons of the waits that are open, outermost first. None if nothing is being reported.
_reasons: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("reasons", default=None)


def is_watched() -> bool:
    """Return whether a person is likely to see the standard error as it is written."""
    stream = sys.stderr
    if type(stream).__module__.startswith("ipykernel"):
        return True
    try:
        return stream.isatty()
    except (AttributeError, ValueError):  # It is None, as under pythonw, or it is closed.
        return False


@contextlib.contextmanager
def waiting(reason: str, shown: bool | None = None) -> Iterator[None]:
    """Show the reason, after those of the waits around it, once the outermost has grown long.

    Args:
        reason: What the wait is for.
        shown: For the outermost wait, True shows it at once and on any stream, and False hides it
            with all the waits inside it. None shows a long wait if a person is watching.
    """
    reasons = _reasons.get()
    if reasons is not None:
        depth = len(reasons)
        reasons.append(reason)
        try:
            yield
        finally:
            del reasons[depth:]
    elif shown is None and not is_watched():
        yield
    else:
        with _outermost_wait(reason, shown):
            yield


@contextlib.contextmanager
def _outermost_wait(reason: str, shown: bool | None) -> Iterator[None]:
    """Start the list of reasons, and a thread that shows it unless it is to be hidden."""
    reasons = [reason]
    done = threading.Event()
    reporter = None
    is_hidden = shown is not None and not shown
    if not is_hidden and sys.stderr is not None:
        delay = 0 if shown else PATIENCE_SECONDS
        reporter = threading.Thread(target=_report, args=(reasons, done, delay), daemon=True)
        reporter.start()
    token = _reasons.set(reasons)
    try:
        yield
    finally:
        _reasons.reset(token)
        done.set()
        if reporter is not None:
            reporter.join()


def explain(reason: str) -> None:
    """Give the current wait a further reason, for as long as it lasts."""
    reasons = _reasons.get()
    if reasons is not None and reason not in reasons:
        reasons.append(reason)


def retitle(reason: str) -> None:
    """Replace the reason of the outermost wait, if that is a fit."""
    reasons = _reasons.get()
    if reasons and reasons[0].startswith("fit"):
        reasons[0] = reason


def _report(reasons: list[str], done: threading.Event, delay: float) -> None:
    """After a delay, keep one line of the standard error up to date, and erase it when done."""
    start = time.monotonic()
    width = 0
    # The stream may be closed meanwhile.
    with contextlib.suppress(OSError, ValueError):
        while not done.wait(delay):
            seconds = time.monotonic() - start
            line = f"jaxssm: {', '.join(filter(None, reasons))} ... {seconds:.0f} s"
            width = max(width, len(line))
            delay = _REFRESH_SECONDS
            print("\r" + line.ljust(width), end="", file=sys.stderr, flush=True)
        if width:
            print("\r" + " " * width + "\r", end="", file=sys.stderr, flush=True)
