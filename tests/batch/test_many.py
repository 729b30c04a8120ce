"""`fit_many`: each series as if alone, on any schedule."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from compiling import without_optimisation
from numpy.testing import assert_allclose

import jaxssm as ssm
from jaxssm import Free, Gaussian, Model, Poisson, Regression, Status, Trend
from jaxssm._batch import chunks

RNG = np.random.default_rng(0)
YS = np.cumsum(RNG.normal(size=(40, 30)), axis=1) + RNG.normal(size=(40, 30))
COUNTS = RNG.poisson(np.exp(2 + YS / 5)).astype(float)
AWKWARD = [
    np.full(30, np.nan),
    np.array([3.0]),
    np.full(20, 7.0),
    np.arange(30.0),
    np.eye(30)[9] * 50,
    np.where(np.arange(30) == 4, np.inf, 1),
]


def solo(model, y, **options):
    with without_optimisation():
        return ssm.fit(model, y, **options)


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore:The forecast is doubtful for series 4. Its mean or spread")
@pytest.mark.parametrize("counts", [False, True])
@pytest.mark.slow
def test_awkward_series_leave_the_others_alone(counts):
    good = list((COUNTS if counts else YS)[:14, :25])
    model = Model(Trend(2), Poisson() if counts else None)
    with pytest.warns(ssm.ConvergenceWarning, match="of 20 series"):
        fits = ssm.fit_many(model, AWKWARD + good)
    few, exact = Status.TOO_FEW_OBSERVATIONS, Status.OK if counts else Status.EXACT_FIT
    assert fits.status[[0, 1, 2, 3, 5]].tolist() == [few, few, exact, exact, Status.INVALID_DATA]
    assert np.isnan(fits.loglik[[0, 1, 5]]).all()
    for i, y in enumerate(good, 6):
        alone = solo(model, y)
        assert_allclose(fits.loglik[i], alone.loglik, atol=1e-8)
        assert_allclose(fits.params["level.variance"][i], alone.params["level.variance"], 1e-5)
    ahead = fits.forecast(2, target="mean")
    assert_allclose(ahead.mean[2], 7)
    assert np.isnan(ahead.mean[5]).all()
    assert ahead.status[5] == Status.INVALID_DATA
    with without_optimisation():
        assert_allclose(ahead.upper[-1], ssm.forecast(alone.model, y, 2, target="mean").upper, 1e-5)


@pytest.mark.slow
def test_inputs_shared_and_for_each_series():
    shared, own, lengths = RNG.normal(size=30), RNG.normal(size=(3, 30)), (30, 22, 22)
    ys = [y[:n] for y, n in zip(COUNTS, lengths, strict=False)]
    each = {"own": own, "exposure": [1 + x[:n] ** 2 for x, n in zip(own, lengths, strict=True)]}
    model = Model(Trend() + Regression({"shared": shared, "own": 0}), Poisson())
    fits = ssm.fit_many(model, ys, each=each)
    x = {"shared": shared[:22], "own": own[1, :22]}
    alone = solo(Model(Trend() + Regression(x), Poisson(each["exposure"][1])), ys[1])
    assert_allclose(fits[1].loglik, alone.loglik, atol=1e-8)
    with pytest.raises(ValueError, match="'own'"):
        fits.forecast(1, future={"shared": 0, "exposure": 1}, target="mean")
    future = {"shared": [1, 2], "exposure": 3}
    ahead = fits.forecast(2, future=future, each={"own": [4, 5, 6]}, target="mean")
    with without_optimisation():
        for model in (alone.model, fits[1].model):
            expected = ssm.forecast(model, ys[1], 2, future=future | {"own": 5}, target="mean")
            assert_allclose(ahead.mean[1], expected.mean, rtol=1e-5)
    with pytest.raises(ValueError, match="3 series"):
        ssm.fit_many(Model(Trend(), Poisson()), ys, each={"exposure": np.ones(30)})


def test_one_compilation_and_results_chunk_by_chunk(compilations, capsys):
    model, parts = Model(Trend()), []
    fits = ssm.fit_many(model, YS, on_chunk=parts.append, progress=True)
    assert "40/40" in capsys.readouterr().err
    assert_allclose(np.concatenate([part.loglik for part in parts]), fits.loglik)
    assert [part.ids[0] for part in parts] == [0, 16, 32]
    ssm.fit_many(model, [y[: 30 - i] for i, y in enumerate(YS[:7])])
    assert len(compilations) <= 1

    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.warns(ssm.ConvergenceWarning, match="interrupted"):
        stopped = ssm.fit_many(model, YS, on_chunk=interrupt)
    assert stopped.status.tolist() == [Status.OK] * 16 + [Status.NOT_RUN] * 24
    assert_allclose(stopped.loglik[:16], fits.loglik[:16])


def test_a_long_frame_in_and_out():
    dates = pd.date_range("2001-01-01", periods=34, freq="MS")
    frames = [
        pd.DataFrame({"shop": name, "month": dates[i : i + n], "sales": YS[i, :n]})
        for i, (name, n) in enumerate([("b", 30), ("a", 20)])
    ]
    long = pd.concat(frames).drop(index=5).sample(frac=1, random_state=0)
    fits = ssm.fit_many(Model(Trend()), long, id="shop", time="month", value="sales")
    alone = solo(Model(Trend()), np.where(np.arange(20) == 5, np.nan, YS[1, :20]))
    i = fits.ids.index("a")
    assert_allclose(fits.to_frame().set_index("shop").loglik["a"], alone.loglik)
    assert_allclose(fits.std_errors["level.variance"][i], alone.std_errors["level.variance"], 1e-5)
    ahead = fits.forecast(2).to_frame().query("shop == 'a'")
    assert list(ahead.month) == list(dates[21:23])
    smoothed = fits.smooth()
    assert np.isnan(smoothed.component("trend").mean[i, 20:]).all()
    frame = smoothed.to_frame()
    assert len(frame) == 50
    assert_allclose(frame.query("shop == 'a'")["level.mean"].iloc[-1], ahead["mean"].iloc[0])
    assert "level.variance" in str(fits.summary())


@pytest.mark.slow
def test_pooling_equals_one_multivariate_fit():
    pooled = ssm.fit_many(Model(Trend()), YS[:5], pooled="level.variance")
    joint = solo(Model(Trend(variance=Free(shared=True)), Gaussian()), YS[:5].T)
    assert pooled.converged.all()
    assert_allclose(pooled.loglik.sum(), joint.loglik, atol=1e-6)
    for name in joint.params:
        assert_allclose(pooled.params[name], joint.params[name], rtol=1e-3)
        assert_allclose(pooled.std_errors[name], joint.std_errors[name], rtol=1e-2)


@pytest.mark.slow
def test_the_accelerator_schedule_agrees_and_lowers_for_cuda(monkeypatch):
    model = Model(Trend())
    expected = ssm.fit_many(model, YS)
    monkeypatch.setattr(chunks, "is_accelerator", lambda mesh: True)
    fits = ssm.fit_many(model, YS, chunk_size=32)
    assert_allclose(fits.loglik, expected.loglik, atol=1e-8)
    batched = jax.jit(jax.vmap(lambda y: ssm.fit(model, y).loglik))
    assert "callback" not in jax.export.export(batched, platforms=["cuda"])(YS).mlir_module()


@pytest.mark.parametrize(("processes", "devices"), [(1, 3), (2, 2)])
@pytest.mark.slow
def test_a_mesh_gives_the_one_device_result(processes, devices, tmp_path):
    np.save(tmp_path / "ys.npy", YS)
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        port = spare.getsockname()[1]
    command = [sys.executable, Path(__file__).with_name("mesh_worker.py"), tmp_path]
    local = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    workers = [
        subprocess.Popen([*command, *map(str, (port, processes, rank, devices))], env=local)
        for rank in range(processes)
    ]
    try:
        assert [worker.wait(timeout=240) for worker in workers] == [0] * processes
    finally:
        for worker in workers:
            worker.kill()
    expected = ssm.fit_many(Model(Trend()), YS)
    for rank in range(processes):
        found = np.load(tmp_path / f"{rank}.npy")
        assert_allclose(found, [expected.loglik, expected.forecast(2).mean[:, 1]], atol=1e-6)


def test_each_fit_of_a_function_can_be_taken_out(unoptimised):
    def build(params):
        return ssm.StateSpace(Z=1, T=1, Q=0, H=jax.numpy.exp(params["log_noise"]))

    ys = np.random.default_rng(0).normal(size=(2, 9))
    fit = ssm.fit_many(build, [ys[0], ys[1, :7]], init={"log_noise": 0.5})[1]
    assert_allclose(fit.model.H, ys[1, :7].var(ddof=1), rtol=1e-5)
    assert_allclose(fit.forecast(1).mean, ys[1, :7].mean())


def test_all_chunks_run_one_program_under_the_callers_settings(compilations):
    with jax.default_matmul_precision("highest"):
        ssm.fit_many(Model(Trend()), YS, chunk_size=2)
    assert len(compilations) == 1


def test_a_batch_needs_no_standard_error(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert ssm.fit_many(Model(Trend()), YS, progress=True).loglik.shape == (len(YS),)
