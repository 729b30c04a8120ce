import gc
import logging
import os
import sys

import jax
import jaxtyping
import pytest
import shapes
from compiling import without_optimisation

jaxtyping.jaxtyped = shapes.where_needed
with jaxtyping.install_import_hook("jaxssm", "shapes.check"):
    from jaxssm._inference.repetitions import forget
    from jaxssm._inference.routes import route

# Tracing makes many small objects that last, so frequent collections find little.
gc.set_threshold(50_000, 20, 20)
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.pop("JAXSSM_CACHE", None)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def unoptimised():
    """Compile in half the time, for tests whose data are tiny."""
    with without_optimisation():
        yield


@pytest.fixture
def specialised():
    """Take the route that a user's own `jit` takes."""
    with route("specialised"):
        yield


@pytest.fixture(params=["general", "specialised"])
def either_route(request):
    with route(request.param), without_optimisation():
        yield


@pytest.fixture(autouse=True)
def strict_when_quick(request):
    quick = request.node.get_closest_marker("quick")
    with jax.numpy_dtype_promotion("strict" if quick else "standard"):
        yield


@pytest.fixture(autouse=True, scope="session")
def own_cache(tmp_path_factory):
    """A cache for this run alone, which its workers share."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXSSM_CACHE_DIR", str(base / "programs"))
        yield


@pytest.fixture
def compilations():
    """A list that grows by the name of every program that is compiled."""
    seen = []

    def listen(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            seen.append(fun_name.removeprefix("jit(").removesuffix(")"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def choices(caplog):
    """A function that lists the log's lines on how a verb ran, and then forgets all lines."""
    caplog.set_level(logging.DEBUG, "jaxssm")

    def lines(verb):
        found = [line for line in caplog.messages if line.startswith(f"{verb} takes")]
        caplog.clear()
        return found

    return lines


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    """Compiled programs hold memory maps, of which a process has a limited number."""
    yield
    forget()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
