"""Threads for work that the caller need not wait for: compiling ahead, and writing the cache."""

import threading
from collections.abc import Callable

from .settings import with_callers_settings

_THREAD_NAME = "jaxssm-background"


def in_background(function: Callable[..., None], *arguments: object) -> None:
    """Call `function` in a new thread under the caller's settings, or here if none can start."""
    # The interpreter waits for a thread that is not a daemon, so it never exits while XLA works.
    thread = threading.Thread(
        target=with_callers_settings(function), args=arguments, name=_THREAD_NAME, daemon=False
    )
    try:
        thread.start()
    except RuntimeError:  # From Python 3.12 on, no thread starts once the main one has ended.
        function(*arguments)


def wait_for_background() -> None:
    """Wait for all the work that has been started, and for any that it starts in turn."""
    while threads := [x for x in threading.enumerate() if x.name == _THREAD_NAME and x.is_alive()]:
        for thread in threads:
            thread.join()
