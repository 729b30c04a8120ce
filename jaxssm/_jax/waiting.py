"""Say what a long wait is for, on a terminal or in a notebook."""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Iterator

PATIENCE_SECONDS = 2.5
_REFRESH_SECONDS = 0.5

_reasons: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("reasons", default=None)


def is_watched() -> bool:
    """Whether a person is likely to see the standard error as it is written."""
    stream = sys.stderr
    if type(stream).__module__.startswith("ipykernel"):
        return True
    try:
        return stream.isatty()
    except (AttributeError, ValueError):
        return False


@contextlib.contextmanager
def waiting(reason: str, shown: bool | None = None) -> Iterator[None]:
    """Show the reason, after those of the waits around it, once the outermost has grown long.

    If the outermost is told whether it is `shown`, that holds at once and on any stream.
    """
    if (reasons := _reasons.get()) is not None:
        depth = len(reasons)
        reasons.append(reason)
        try:
            yield
        finally:
            del reasons[depth:]
    elif shown is not None or is_watched():
        token, done = _reasons.set(reasons := [reason]), threading.Event()
        patience = PATIENCE_SECONDS if shown is None else 0 if shown else None
        watcher = threading.Thread(target=_watch, args=(reasons, done, patience), daemon=True)
        watcher.start()
        try:
            yield
        finally:
            _reasons.reset(token)
            done.set()
            watcher.join()
    else:
        yield


def explain(reason: str) -> None:
    """Give the current wait a further reason, for as long as it lasts."""
    if (reasons := _reasons.get()) is not None and reason not in reasons:
        reasons.append(reason)


def retitle(reason: str) -> None:
    """Replace the reason of the outermost wait, if that is a fit."""
    if (reasons := _reasons.get()) and reasons[0].startswith("fit"):
        reasons[0] = reason


def _watch(reasons: list[str], done: threading.Event, pause: float | None) -> None:
    start, width = time.monotonic(), 0
    with contextlib.suppress(OSError, ValueError):
        while not done.wait(pause):
            line = (
                f"jaxssm: {', '.join(filter(None, reasons))} ... {time.monotonic() - start:.0f} s"
            )
            width, pause = max(width, len(line)), _REFRESH_SECONDS
            print("\r" + line.ljust(width), end="", file=sys.stderr, flush=True)
        if width:
            print("\r" + " " * width + "\r", end="", file=sys.stderr, flush=True)
