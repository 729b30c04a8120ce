"""Count JAX's compilations in each thread, from the events that it reports to listeners."""

import threading

import jax


class _Counts(threading.local):
    """What JAX has done in this thread.

    Attributes:
        compilations: The executables that it has made, by XLA or from its persistent cache.
        cache_hits: Those of them that came from its persistent cache.
    """

    compilations = 0
    cache_hits = 0


counts = _Counts()


def _on_timed_event(event: str, *_: object, **__: object) -> None:
    if event.endswith("/backend_compile_duration"):
        counts.compilations += 1
    elif event.endswith("/cache_retrieval_time_sec"):
        counts.cache_hits += 1


jax.monitoring.register_event_duration_secs_listener(_on_timed_event)
