import os
import sys

import jax
import pytest
from jaxtyping import install_import_hook

with install_import_hook("jaxssm", "shapes.check"):
    from jaxssm._compilation.programs import one_off

os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def unoptimised():
    """Compile in half the time, for tests whose data are tiny."""
    with one_off(True):
        yield


@pytest.fixture
def compilations():
    """A list that grows by one for every program that is compiled."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    """Compiled programs hold memory maps, of which a process has a limited number."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
