"""JAX's other modes, and what an accelerator needs."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxssm as ssm
from jaxssm import ARIMA, Free, Gaussian, Model, Poisson, Seasonal, StateSpace, Trend
from jaxssm._batch import chunks

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised")]
KEY, Y = jax.random.key(0), np.array([3.0, 5, 4, 8, 9, 7, 12, 10])


@pytest.mark.parametrize(
    "mode",
    [
        "shard_map",
        "set_mesh",
        "later",
    ],
)
def test_every_verb_works_on_a_mesh(mode):
    subprocess.run([sys.executable, Path(__file__).with_name("modes_worker.py"), mode], check=True)


def results(model, y):
    fit = ssm.fit(model, y)
    return (
        fit.params,
        ssm.smooth(fit.model, y).component("trend").interval(),
        ssm.forecast(fit.model, y, 2, key=KEY).upper,
        ssm.filter(fit.model, y).loglik,
        ssm.residuals(fit.model, y, kind="pearson"),
        ssm.sample(fit.model, y, draws=2, key=KEY).state,
        fit.conf_int(),
    )


def test_strict_promotion_traces_every_verb_and_derivative():
    def total(y, family):
        fit = ssm.fit(Model(Trend(variance=2 * Free()), family), y)
        return ssm.loglik(fit.model, y, draws=4, key=KEY) + fit.aic

    with jax.numpy_dtype_promotion("strict"):
        shapes = jax.eval_shape(lambda y: results(Model(Trend(), Poisson()), y), Y.astype("f"))
        gradient = jax.eval_shape(jax.grad(lambda y: total(y, Poisson())), Y)
    assert {x.dtype for x in jax.tree.leaves(shapes)} == {np.dtype("f")}
    assert gradient.shape == Y.shape


def test_a_model_without_diffuse_states_runs_with_jit_disabled():
    model = StateSpace(Z=1, T=0.5, Q=1, H=2, P1="stationary")
    verbs = ssm.loglik, lambda *x: ssm.smooth(*x).state.std, lambda *x: ssm.filter(*x).loglik
    with jax.disable_jit():
        found = [verb(model, Y[:2]) for verb in verbs]
    for each, verb in zip(found, verbs, strict=True):
        assert_allclose(each, verb(model, Y[:2]))


def test_every_float32_product_asks_for_full_precision():
    def everything(T, y):
        Q = ssm.FreeCovariance()
        written = StateSpace(Z=[1, 0], T=T, Q=Q, c=Free(), P1="stationary", family=Poisson())
        parts = Model(Trend() + ARIMA((1, 0, 1)) + ssm.Cycle(Free()))
        return jax.grad(lambda y: ssm.fit(written, y).loglik)(y), results(parts, y)

    with jax.enable_x64(False):
        text = jax.jit(everything).lower(np.eye(2, dtype="f") / 2, Y.astype("f")).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert len(products) > 20
    assert [line for line in products if "HIGHEST" not in line] == []


@pytest.mark.parametrize(("series", "gib", "size"), [(3, 80, 4), (900, 80, 128), (900, 1e3, 512)])
def test_an_accelerators_chunks_follow_the_batch_and_the_memory(series, gib, size, monkeypatch):
    def stop(function, shared, chunk, *_):
        raise InterruptedError(f"{len(jax.tree.leaves(chunk)[0])} series")

    monkeypatch.setattr(chunks, "is_accelerator", lambda mesh: True)
    monkeypatch.setattr(chunks, "capacity", lambda: gib * 2**30)
    monkeypatch.setattr(chunks, "run_chunk", stop)
    with pytest.raises(InterruptedError, match=f"^{size} series"):
        ssm.fit_many(Model(Trend() + Seasonal(52)), np.ones((series, 1560)))


def test_an_optax_optimiser_runs_or_is_refused_by_name():
    model = Model(Trend(), Gaussian(1))
    with pytest.raises(TypeError, match="optimizer 'lookahead'"):
        ssm.fit(model, Y, optimizer=optax.lookahead(optax.adam(0.1), 5, 0.5))
    sophia = optax.contrib.sophia(0.05, weight_decay=0, gamma=1)
    assert_allclose(ssm.fit(model, Y, optimizer=sophia).loglik, ssm.fit(model, Y).loglik)
