"""The cache of executables can only ever save time."""

import contextlib
import errno
import io
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxssm as ssm
from jaxssm._inputs.series import as_columns
from jaxssm._jax import cache, fingerprints, serialising, settings, waiting
from jaxssm._jax.background import wait_for_background
from jaxssm._jax.executables import prefetch, run_cached, unload

MODEL = ssm.Model(ssm.Trend(variance=1.0), ssm.Gaussian(1.0))
Y = np.array([1.0, 3.0])
LOGLIK = pytest.approx(-2.134911, abs=1e-6)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSSM_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compiles(compilations):
    """Return a function that runs a tiny program afresh, and says whether it was compiled."""

    def run(n=2):
        unload()
        compilations.clear()
        assert run_cached(as_columns, np.arange(n)).tolist() == [[i] for i in range(n)]
        wait_for_background()
        return bool(compilations)

    return run


@pytest.mark.quick
def test_a_program_is_compiled_once_and_kept_in_private(compiles, folder):
    assert compiles()
    assert not compiles()
    assert [path.stat().st_mode & 0o77 for path in (folder, *folder.iterdir())] == [0, 0]


def test_the_environment_chooses_the_folder_or_none(compiles, folder, monkeypatch):
    monkeypatch.setenv("JAXSSM_CACHE", "0")
    assert compiles()
    assert not folder.exists()
    monkeypatch.delenv("JAXSSM_CACHE")
    assert compiles()
    monkeypatch.setenv("JAXSSM_CACHE", "0")
    assert compiles()
    monkeypatch.delenv("JAXSSM_CACHE")
    monkeypatch.delenv("JAXSSM_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    assert cache.folder() == folder / "jaxssm"


DAMAGE = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[:-100],
    "one bit": lambda content: content[:-900] + bytes([content[-900] ^ 1]) + content[-899:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_replaced(damage, compiles, folder):
    compiles()
    (path,) = folder.iterdir()
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert compiles()
    assert not compiles()


def test_a_file_under_another_name_or_that_does_not_load_is_not_used(compiles, folder):
    compiles(2)
    (path,) = folder.iterdir()
    compiles(3)
    (other,) = set(folder.iterdir()) - {path}
    other.replace(path)
    assert compiles(2)
    cache.write(folder, path.stem, b"whole, but no program")
    assert compiles(2)


@pytest.mark.quick
def test_a_kept_program_that_fails_to_run_is_replaced(compiles, folder, monkeypatch):
    def fail(_):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: Function not found")

    compiles()
    (path,) = folder.iterdir()
    with monkeypatch.context() as patch:
        patch.setattr(serialising, "load", lambda _: fail)
        patch.setattr(serialising, "write", lambda *_: None)
        assert compiles()
    assert not path.exists()
    assert compiles()
    assert not compiles()


@pytest.mark.quick
def test_a_prefetched_program_that_fails_to_load_is_replaced(compiles, compilations, monkeypatch):
    def fail(_):
        raise jax.errors.JaxRuntimeError("INTERNAL: Failed to load")

    compiles()
    unload()
    compilations.clear()
    monkeypatch.setattr(serialising, "load", fail)
    assert prefetch(as_columns, np.arange(2)).shape == (2, 1)
    assert run_cached(as_columns, np.arange(2)).tolist() == [[0], [1]]
    assert compilations == ["as_columns"]


@contextlib.contextmanager
def setting(name, value):
    if name not in jax.config.values:
        pytest.skip(f"this JAX has no {name}")
    before = jax.config.values[name]
    jax.config.update(name, value)
    try:
        yield
    finally:
        jax.config.update(name, before)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "value", "matters"),
    [
        ("jax_numpy_rank_promotion", "warn", True),
        ("jax_default_prng_impl", "rbg", True),
        ("jax_random_seed_offset", 1, True),
        ("jax_random_normal_mode", "high", True),
        ("jax_disable_most_optimizations", True, True),
        ("jax_traceback_filtering", "off", False),
    ],
)
def test_a_program_follows_the_settings_that_matter(name, value, matters, compiles, compilations):
    compiles()
    compilations.clear()
    with setting(name, value):
        run_cached(as_columns, np.arange(2))
    assert bool(compilations) == matters


@pytest.mark.quick
def test_the_public_interfaces_give_the_same_settings(monkeypatch):
    with jax.default_matmul_precision("highest"):
        key = settings.settings_key()
        monkeypatch.setattr(settings, "_HOLDERS", {})
        monkeypatch.setattr(settings, "_RELEVANT_HOLDERS", [])
        carried = settings.with_callers_settings(settings.settings_key)
    assert carried() == key != settings.settings_key()


def test_another_version_or_processor_has_its_own_programs(compiles, monkeypatch):
    compiles()
    for changed in ((fingerprints, "_processor", lambda: "other"), (jax, "__version__", "0")):
        with monkeypatch.context() as patch:
            patch.setattr(*changed)
            fingerprints.installation.cache_clear()
            assert compiles()
    fingerprints.installation.cache_clear()
    assert not compiles()


@pytest.mark.parametrize("fault", [errno.ENOSPC, errno.EROFS])
def test_a_full_or_read_only_disk(fault, compiles, folder, monkeypatch):
    def fail(*_, **__):
        raise OSError(fault, os.strerror(fault))

    compiles(2)
    for name in ("replace", "utime"):
        monkeypatch.setattr(os, name, fail)
    assert not compiles(2)
    assert compiles(3)
    assert len(list(folder.iterdir())) == 1


def test_a_folder_that_is_a_file(compiles, folder):
    folder.write_text("")
    assert compiles()


def test_what_others_can_write_is_not_read(compiles, folder, caplog):
    compiles()
    (path,) = folder.iterdir()
    path.chmod(0o606)
    assert compiles()
    folder.chmod(0o770)
    assert compiles()
    assert compiles(3)
    assert list(folder.iterdir()) == [path]
    assert "another user can write" in caplog.text


def test_the_least_recently_used_go_first_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    for age, name in ((200, "a"), (100, "b")):
        cache.write(folder, name, bytes(1000))
        os.utime(folder / f"{name}.jaxssm", (time.time() - age,) * 2)
    (folder / "notes.txt").write_bytes(bytes(5000))
    assert cache.read("a") == bytes(1000)
    cache.write(folder, "c", bytes(1000))
    assert {path.stem for path in folder.iterdir()} == {"a", "c", "notes"}


def test_it_keeps_no_data_no_names_and_no_code_of_the_users(folder):
    class Mine(ssm.Component):
        def block(self):
            return ssm.Block(Z=1, T=1)

    secret = 1234.56789
    block = ssm.Custom(Z=secret, T=1, Q=secret, name="turnover", state_names=["turnover"])
    unload()
    ssm.loglik(
        ssm.Model(block + ssm.Regression({"turnover": [1, secret]}), ssm.Gaussian(1)), secret * Y
    )
    wait_for_background()
    kept = b"".join(path.read_bytes() for path in folder.iterdir())
    assert kept
    assert not any(x in kept for x in (b"turnover", b"1234.56", np.float64(secret).tobytes()))
    before = set(folder.iterdir())
    assert ssm.loglik(ssm.Model(Mine(), ssm.Gaussian(1.0)), Y) == LOGLIK
    wait_for_background()
    assert set(folder.iterdir()) == before


SCRIPT = """
import jax, jaxssm as ssm
jax.config.update("jax_enable_x64", True)
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
level = ssm.Model(ssm.Trend(variance=1.0), ssm.Gaussian(1.0))
print(float(ssm.loglik(level, [1.0, 3.0] + [None] * {gaps})))
print(sum("backend_compile" in event for event in events))
mean = ssm.StateSpace(Z=1, T=0.5, c=1, Q=0.75, H=0, P1="stationary")
print(float(ssm.loglik(mean, [2.0])))
"""


@pytest.mark.slow
def test_several_processes_at_once_and_a_later_one_with_other_data():
    def start(gaps):
        command = [sys.executable, "-c", SCRIPT.format(gaps=gaps)]
        return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)

    first = [process.communicate()[0] for process in [start(0), start(1)]]
    later = start(50).communicate()[0]
    for output in (*first, later):
        level, _, mean = map(float, output.split())
        assert level == LOGLIK
        assert mean == pytest.approx(-np.log(2 * np.pi) / 2)
    assert later.split()[1] == "0"


def run_python(script, *arguments, cwd=None, **variables):
    command = [sys.executable, "-c", script, *arguments]
    environment = os.environ | variables
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


EDITING_SCRIPT = """
import pathlib, sys
import numpy as np
from jaxssm import probe
from jaxssm._jax.executables import run_cached

if "edit" in sys.argv:
    path = pathlib.Path(probe.__file__)
    path.write_text(path.read_text().replace("x + 1", "x + 100"))
print(run_cached(probe.add, np.int32(0)))
"""


def test_code_that_is_edited_after_the_import_is_not_kept(tmp_path, folder):
    package = shutil.copytree(Path(ssm.__file__).parent, tmp_path / "jaxssm")
    (package / "probe.py").write_text("def add(x):\n    return x + 1\n")
    assert run_python(EDITING_SCRIPT, "edit", cwd=tmp_path) == "1"
    assert not folder.exists()
    assert run_python(EDITING_SCRIPT, cwd=tmp_path) == "100"
    assert len(list(folder.iterdir())) == 1


TINY_SCRIPT = """
import jax, numpy as np
from jaxssm._jax.executables import run_cached
from jaxssm._jax.trees import stack

events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
print(run_cached(stack, [np.int32(1), np.int32(2)]), any("cache_hits" in x for x in events))
"""


@pytest.mark.quick
@pytest.mark.slow
def test_a_program_from_jaxs_own_cache_does_not_spoil_ours(tmp_path, folder):
    jaxs_cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    # A program that we keep is not given to JAX's cache, so it can be kept again.
    for _ in range(2):
        assert run_python(TINY_SCRIPT, **jaxs_cache) == "[1 2] False"
        shutil.rmtree(folder)
    # One that JAX has all the same is not kept.
    assert run_python(TINY_SCRIPT, JAXSSM_CACHE="0", **jaxs_cache) == "[1 2] False"
    assert run_python(TINY_SCRIPT, **jaxs_cache) == "[1 2] True"
    assert not folder.exists()


def test_a_wait_needs_no_standard_error(monkeypatch, capsys):
    """Under pythonw and in windowed applications, sys.stderr is None."""
    monkeypatch.setattr(sys, "stderr", None)
    unload()
    with waiting.waiting("loglik", True):
        assert ssm.loglik(MODEL, Y) == LOGLIK
    assert ssm.loglik(MODEL, Y) == LOGLIK
    assert not capsys.readouterr().out


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_wait_is_explained_on_a_terminal_alone(terminal, monkeypatch):
    class Stream(io.StringIO):
        def isatty(self):
            return terminal

    stream = Stream()
    monkeypatch.setattr(sys, "stderr", stream)
    unload()
    monkeypatch.setattr(waiting, "PATIENCE_SECONDS", 0)
    monkeypatch.setattr(waiting, "_REFRESH_SECONDS", 0.01)
    assert ssm.loglik(MODEL, Y) == LOGLIK
    assert ("jaxssm: loglik, compiling" in stream.getvalue()) == terminal
    stream.truncate(0)
    monkeypatch.setattr(waiting, "PATIENCE_SECONDS", 60)
    ssm.loglik(MODEL, Y)
    assert not stream.getvalue()
