"""Many series on few states, and searches that take long."""

import _thread
import io
import re
import signal
import sys

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from oracle import Dense, central, random_system

import jaxssm as ssm

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised", "specialised")]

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


class Interrupter(io.StringIO):
    """A standard error that presses Ctrl-C once it has been shown the progress of a search."""

    def write(self, text):
        if "evaluations" in text and "evaluations" not in self.getvalue():
            _thread.interrupt_main()
        return super().write(text)


@pytest.fixture
def interruptible():
    """A process that was started in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["BFGS", "optax"])
def test_a_search_shows_its_progress_and_stops_at_an_interrupt(optimizer, monkeypatch):
    def penalty(params):
        return 1000.0

    options = {"progress": True, "optimizer": optimizer, "penalty": penalty}
    fit = ssm.fit(LEVEL, NILE, **options)
    assert_allclose(fit.params["level.variance"], 1469.18, rtol=1e-3)

    monkeypatch.setattr(sys, "stderr", stream := Interrupter())
    with pytest.raises(KeyboardInterrupt):
        ssm.fit(LEVEL, NILE, starts=10_000, **options)
    # The line shows the log-likelihood, and not the penalised one.
    shown = re.search(r"fit, \d+ evaluations, best log-likelihood (\S+)", stream.getvalue())
    assert fit.loglik - 100 < float(shown[1].rstrip(",")) < fit.loglik + 1e-3


def test_a_long_search_runs_on_the_host_unasked(choices):
    model = ssm.Model(ssm.Trend(variance=1.0) + ssm.Seasonal(168, 1.0))
    with pytest.warns(ssm.ConvergenceWarning):
        ssm.fit(model, np.tile(NILE, 10), max_steps=0, starts=1)
    (line,) = choices("fit")
    assert "searches on the host" in line
