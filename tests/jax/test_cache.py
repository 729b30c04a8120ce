"""The cache of executables can only ever save time."""

import errno
import io
import os
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import jaxssm as ssm
from jaxssm._inputs.series import as_columns
from jaxssm._jax import cache, fingerprints, waiting
from jaxssm._jax.background import wait_for_background
from jaxssm._jax.executables import run_cached, unload

MODEL, Y = ssm.Model(ssm.Trend(variance=1.0), ssm.Gaussian(1.0)), np.array([1.0, 3.0])
LOGLIK = pytest.approx(-2.134911, abs=1e-6)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSSM_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compiles(compilations):
    """Whether a tiny program is compiled when it is not in memory. Its answer must be right."""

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


def test_the_settings(compiles, folder, monkeypatch):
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


def test_another_version_processor_or_precision_has_its_own_programs(compiles, monkeypatch):
    compiles()
    with jax.numpy_rank_promotion("warn"):
        assert compiles()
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


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_wait_is_explained_on_a_terminal_alone(terminal, monkeypatch):
    class Stream(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setattr(sys, "stderr", stream := Stream())
    unload()
    monkeypatch.setattr(waiting, "PATIENCE_SECONDS", 0)
    monkeypatch.setattr(waiting, "_REFRESH_SECONDS", 0.01)
    assert ssm.loglik(MODEL, Y) == LOGLIK
    assert ("jaxssm: loglik, compiling" in stream.getvalue()) == terminal
    stream.truncate(0)
    monkeypatch.setattr(waiting, "PATIENCE_SECONDS", 60)
    ssm.loglik(MODEL, Y)
    assert not stream.getvalue()
