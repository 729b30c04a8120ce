"""Many series on few states, and searches that take long."""

import time

import jax
import numpy as np
import optax
import pytest
from jaxssm._fitting.stepped import Stepped
from numpy.testing import assert_allclose
from oracle import Dense, central, random_system

import jaxssm as ssm

pytestmark = pytest.mark.usefixtures("unoptimised", "specialised")

NILE, LEVEL = ssm.datasets.nile()["flow"], ssm.Model(ssm.Trend())


def test_the_gradient_in_the_loadings_of_many_series():
    system, y = random_system(0, p=6, m=3, diffuse=(1, 0, 0), varying="")
    system["H"], along = (
        np.array([0, 1, 2, 0.5, 1, 3]),
        np.random.default_rng(0).normal(size=(6, 3)),
    )

    def loglik(Z):
        return ssm.loglik(ssm.StateSpace(**system | {"Z": Z}), y)

    def dense(Z):
        return Dense(system | {"Z": Z, "H": np.diag(system["H"])}, y).loglik()

    gradient = jax.jit(jax.grad(loglik))(system["Z"])
    assert_allclose(np.sum(gradient * along), central(dense, system["Z"], along), rtol=1e-7)


def test_nothing_is_quadratic_in_the_number_of_series():
    def everything(loadings, y):
        model = ssm.Model(
            ssm.Factors(2, loadings=loadings, coefficients=np.eye(2) / 2), ssm.Gaussian(1)
        )
        kept = (
            ssm.smooth(model, y, covariances="marginal").signal.std,
            ssm.forecast(model, y, 2).std,
        )
        return ssm.loglik(model, y), (*kept, ssm.residuals(model, y), ssm.predict(model, y).std)

    program = jax.jit(jax.grad(everything, has_aux=True)).lower(
        np.ones((777, 2)), np.ones((9, 777))
    )
    assert "777x777" not in program.as_text()


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["BFGS", "optax"])
def test_a_search_shows_its_progress_and_stops_at_an_interrupt(optimizer, capsys, monkeypatch):
    fit = ssm.fit(LEVEL, NILE, progress=True, optimizer=optimizer)
    assert_allclose(fit.params["level.variance"], 1469.18, rtol=1e-3)
    report, reports = Stepped.report, []

    def interrupted(self, point):
        report(self, point)
        reports.append(point)
        if len(reports) == 3:
            time.sleep(0.7)
            raise KeyboardInterrupt

    monkeypatch.setattr(Stepped, "report", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ssm.fit(LEVEL, NILE, progress=True, optimizer=optimizer)
    best = -min(point.value for point in reports)
    assert f"fit, 3 evaluations, best log-likelihood {best:.4f}" in capsys.readouterr().err


def test_a_long_search_runs_on_the_host_unasked(monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Stepped, "__init__", stop)
    with pytest.raises(KeyboardInterrupt):
        ssm.fit(ssm.Model(ssm.Trend() + ssm.Seasonal(168)), np.tile(NILE, 20), progress=False)
