"""Each feature that rests on an unstable interface can be done without."""

import os
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxssm as ssm
from jaxssm._inputs.series import as_columns
from jaxssm._jax import options
from jaxssm._jax.background import wait_for_background
from jaxssm._jax.executables import run_cached, unload
from jaxssm._jax.features import FEATURES, IS_JAX_0_10, disabled, is_enabled
from jaxssm._jax.programs import run_specialised

pytestmark = [pytest.mark.quick, pytest.mark.usefixtures("unoptimised")]

Y = np.random.default_rng(0).normal(size=300).cumsum()

on_both_routes = pytest.mark.parametrize("run", [run_cached, run_specialised])


def loglik(variance):
    return ssm.loglik(ssm.Model(ssm.Trend(variance=variance), ssm.Gaussian(1.0)), Y)


def run_python(script, **variables):
    command = [sys.executable, "-c", script]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)


def test_this_jax_has_every_feature():
    """A failure here means that a release of JAX has cost speed, though not correctness."""
    missing = [name for name in FEATURES if not is_enabled(name)]
    assert missing == ([] if IS_JAX_0_10 else ["kernel"])


def test_switches_nest_and_an_unknown_name_is_refused():
    with disabled("cache"), disabled("panels"):
        assert [is_enabled(name) for name in ("cache", "panels", "eager")] == [False, False, True]
    with disabled("all"):
        assert not any(map(is_enabled, FEATURES))
    assert is_enabled("cache")
    with pytest.raises(ValueError, match=r"'kernal'.*Choose from kernel, "), disabled("kernal"):
        pass


def test_the_environment_variable():
    script = """
from jaxssm._jax.features import is_enabled
print(*map(is_enabled, ["cache", "panels", "eager"]))
"""
    assert run_python(script, JAXSSM_DISABLE="cache, Panels").stdout == "False False True\n"
    assert "JAXSSM_DISABLE names 'cash'" in run_python(script, JAXSSM_DISABLE="cash").stderr


@pytest.mark.parametrize(("name", "primitive"), [("kernel", "fused"), ("shortcuts", "shortcut")])
def test_a_switch_reaches_a_function_that_is_already_traced(name, primitive):
    jitted = jax.jit(loglik)

    def has_primitive():
        return f"jaxssm_{primitive}" in str(jitted.trace(1.0).jaxpr)

    with disabled(*({"kernel", "shortcuts"} - {name})):
        assert has_primitive() == is_enabled(name)
        with disabled(name):
            assert not has_primitive()


def test_the_fallbacks_give_the_same_numbers():
    def results():
        fit = ssm.fit(ssm.Model(ssm.Trend(), ssm.Gaussian(1.0)), Y)
        return loglik(2.0), jax.grad(loglik)(2.0), fit.loglik, np.ravel(fit.cov_params())[0]

    expected = results()
    with disabled("all"):
        assert_allclose(results(), expected, rtol=1e-4)


WITHOUT_INTERFACES = """
import sys
import equinox, jax, jax.extend.core, numpy as np, optax

del jax.core.eval_context, jax.core.eval_jaxpr
del jax.extend.core.get_opaque_trace_state, jax.extend.core.Primitive
sys.modules["jax.experimental.serialize_executable"] = None
sys.modules["jax.experimental.xla_metadata"] = None

import jaxssm as ssm
from jaxssm._jax.features import FEATURES, is_enabled

print(*filter(is_enabled, FEATURES))
print(ssm.loglik(ssm.Model(ssm.Trend(variance=1.0), ssm.Gaussian(1.0)), np.float32([1, 3])))
"""


def test_the_package_works_on_a_jax_without_the_interfaces():
    done = run_python(WITHOUT_INTERFACES)
    assert done.returncode == 0, done.stderr
    enabled, value = done.stdout.splitlines()
    assert enabled == "compiler_options"
    assert float(value) == pytest.approx(-2.134911, abs=1e-5)


@on_both_routes
def test_an_option_that_xla_refuses_is_given_up(run, monkeypatch, tmp_path):
    monkeypatch.setenv("JAXSSM_CACHE_DIR", str(tmp_path))
    monkeypatch.setitem(options.UNOPTIMISED, "xla_no_such_option", True)
    monkeypatch.setattr(options, "_refused", threading.Event())
    unload()
    assert_allclose(run(as_columns, Y, optimise=False), Y[:, None])
    assert options.if_accepted(options.UNOPTIMISED) is None


@on_both_routes
def test_xla_accepts_our_options(run):
    for optimise in (True, False):
        run(np.transpose, Y, optimise=optimise)
        assert options.if_accepted(options.UNOPTIMISED)
    with disabled("compiler_options"):
        assert options.if_accepted(options.UNOPTIMISED) is None


def test_nothing_is_kept_with_the_cache_switched_off(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXSSM_CACHE_DIR", str(tmp_path))
    with disabled("cache"):
        run_cached(as_columns, Y)
    wait_for_background()
    assert not list(tmp_path.iterdir())
