"""How programs are compiled ahead, shared between threads, and dropped."""

import gc
import os
import subprocess
import sys
import threading
from concurrent import futures

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxssm._inputs.series import as_columns
from jaxssm._jax import executables, loaded
from jaxssm._jax.executables import prefetch, run_cached, unload
from jaxssm._jax.features import disabled, is_enabled
from jaxssm._jax.programs import run_specialised
from jaxssm._jax.settings import with_callers_settings

pytestmark = pytest.mark.quick

# Long enough for a busy machine. Only a test that fails waits for it.
TIMEOUT_SECONDS = 120
X = np.arange(3.0)

on_both_routes = pytest.mark.parametrize("run", [run_cached, run_specialised])
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc/self/maps")


@pytest.fixture(autouse=True)
def no_programs(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSSM_CACHE_DIR", str(tmp_path / "cache"))
    unload()
    yield
    unload()


def double(x):
    return 2 * x


def summarise(x, label):
    return {"total": x.sum(), "label": label, "weak": jnp.asarray(1.0)}


def squares(x):
    return jnp.sum(jnp.cumsum(x) ** 2)


def test_prefetch_returns_shapes_that_the_next_prefetch_can_take(compilations):
    shapes = prefetch(summarise, jax.ShapeDtypeStruct((3,), X.dtype), "x", optimise=True)
    scalar = jax.ShapeDtypeStruct((), X.dtype)
    assert shapes == {"total": scalar, "label": "x", "weak": scalar}
    prefetch(double, shapes["weak"])
    result = run_cached(summarise, X, "x", optimise=True)
    assert result == {"total": 3, "label": "x", "weak": 1}
    assert run_cached(double, result["weak"]) == 2
    assert prefetch(summarise, X, "x", optimise=True) == shapes
    assert sorted(compilations) == ["double", "summarise"]


def test_prefetch_takes_the_shape_of_a_random_key(compilations):
    key = jax.random.key(0)
    compilations.clear()
    prefetch(jax.random.normal, jax.ShapeDtypeStruct(key.shape, key.dtype))
    assert np.isfinite(run_cached(jax.random.normal, key))
    assert compilations == ["normal"]


def test_prefetch_keeps_its_program_and_finds_it_again(compilations):
    first = prefetch(as_columns, X)
    unload()
    assert prefetch(as_columns, X) == first
    assert_allclose(run_cached(as_columns, X), X[:, None])
    assert compilations == ["as_columns"]


def test_prefetch_compiles_in_another_thread_under_the_callers_settings(monkeypatch):
    started, may_finish, seen = threading.Event(), threading.Event(), []
    compile_now = executables._compile

    def compile_later(*arguments):
        seen.append((jax.config.jax_enable_x64, is_enabled("shortcuts")))
        started.set()
        assert may_finish.wait(TIMEOUT_SECONDS)
        return compile_now(*arguments)

    monkeypatch.setattr(executables, "_compile", compile_later)
    with jax.enable_x64(False), disabled("shortcuts"):
        shape = prefetch(double, jax.ShapeDtypeStruct((3,), X.dtype))
        assert started.wait(TIMEOUT_SECONDS)
        assert prefetch(double, X) == shape
        may_finish.set()
        assert run_cached(double, X).dtype == shape.dtype == np.float32
    assert seen == [(False, False)]


def test_an_error_in_a_background_compilation_is_raised_by_the_call(monkeypatch):
    def fail(*_):
        raise MemoryError("no room to compile")

    with monkeypatch.context() as patch:
        patch.setattr(executables, "_compile", fail)
        prefetch(double, X)
        with pytest.raises(MemoryError, match="no room"):
            run_cached(double, X)
    assert_allclose(run_cached(double, X), 2 * X)


def test_the_interpreter_exits_cleanly_during_a_compilation():
    script = """
import numpy as np
from jaxssm._inputs.series import as_columns
from jaxssm._jax.executables import prefetch
prefetch(as_columns, np.ones(3))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert len(os.listdir(os.environ["JAXSSM_CACHE_DIR"])) == 1


@on_both_routes
def test_a_compilation_holds_up_only_the_threads_that_want_its_program(run, compilations):
    started, may_finish = threading.Event(), threading.Event()

    def slow(x):
        started.set()
        assert may_finish.wait(TIMEOUT_SECONDS)
        return x + 1

    with futures.ThreadPoolExecutor(4) as pool:
        call = with_callers_settings(run)
        waiting = [pool.submit(call, slow, X) for _ in range(3)]
        assert started.wait(TIMEOUT_SECONDS)
        try:
            assert_allclose(pool.submit(call, double, X).result(TIMEOUT_SECONDS), 2 * X)
        finally:
            may_finish.set()
        for future in waiting:
            assert_allclose(future.result(), X + 1)
    assert compilations == ["double", "slow"]


@on_both_routes
def test_a_worker_with_the_callers_settings_finds_the_callers_program(run, compilations):
    def work():
        run(double, X)
        return jax.config.jax_default_matmul_precision, is_enabled("shortcuts")

    with futures.ThreadPoolExecutor(1) as pool:
        with jax.default_matmul_precision("highest"), jax.enable_x64(False), disabled("shortcuts"):
            work()
            carried = with_callers_settings(work)
        assert pool.submit(carried).result() == ("highest", False)
        assert compilations == ["double"]
        assert pool.submit(work).result() == (None, True)


def test_a_worker_has_the_callers_mesh():
    mesh = jax.make_mesh((1,), ("series",))
    with jax.set_mesh(mesh):
        carried = with_callers_settings(jax.sharding.get_mesh)
    with futures.ThreadPoolExecutor(1) as pool:
        assert pool.submit(carried).result() == mesh
        assert pool.submit(jax.sharding.get_mesh).result().empty


@on_both_routes
def test_the_program_that_was_used_longest_ago_is_dropped(run, compilations, monkeypatch):
    monkeypatch.setattr(loaded, "MOST_PROGRAMS", 2)
    for n in (1, 2, 1, 3, 1):
        run(double, np.ones(n))
    assert len(compilations) == 3
    run(double, np.ones(2))
    assert len(compilations) == 4
    unload()
    run(double, np.ones(2))
    assert len(compilations) == 5


def specialised_squares(x):
    return run_specialised(squares, x)


CALLS = {
    "cached": lambda n: run_cached(squares, np.ones(n)),
    "specialised": lambda n: specialised_squares(np.ones(n)),
    "grad": lambda n: jax.grad(specialised_squares)(np.ones(n)),
    "vmap over lengths": lambda n: jax.vmap(specialised_squares)(np.ones((2, n))),
    "vmap over batch sizes": lambda n: jax.vmap(specialised_squares)(np.ones((n, 2))),
}


def count_code_maps():
    """Count the maps of compiled code, which are executable and belong to no file."""
    gc.collect()
    with open("/proc/self/maps") as file:
        rows = [line.split() for line in file]
    return sum(row[1].startswith("r-x") and len(row) == 5 for row in rows)


@on_linux
@pytest.mark.parametrize("kind", CALLS)
@pytest.mark.slow
def test_programs_give_their_maps_back_when_maps_run_short(kind, monkeypatch):
    call = CALLS[kind]
    call(2)
    unload()
    at_first = count_code_maps()
    for n in (3, 4, 5):
        call(n)
    with_three = count_code_maps()
    assert with_three > at_first

    monkeypatch.setattr(loaded, "SHARE_OF_MAPS", 0)
    monkeypatch.setattr(loaded, "FEWEST_COMPILATIONS", 2)
    for n in (6, 7, 8):
        call(n)
    assert count_code_maps() < with_three
    unload()
    assert count_code_maps() <= at_first


@on_linux
def test_a_few_programs_are_kept_however_short_maps_are(compilations, monkeypatch):
    monkeypatch.setattr(loaded, "SHARE_OF_MAPS", 0)
    for n in (1, 2, 1, 2):
        run_specialised(double, np.ones(n))
    assert len(compilations) == 2
