"""The steady state against the full recursions, which a matrix that varies in time forces."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxssm as ssm
from jaxssm._kalman.forward import forward
from jaxssm._kalman.problem import prepare
from jaxssm._model.assembly import assemble

pytestmark = pytest.mark.usefixtures("specialised", "unoptimised")

N, RNG = 400, np.random.default_rng(0)
Z, T = RNG.normal(size=(6, 4)), 0.95 * np.linalg.qr(RNG.normal(size=(4, 4)))[0]
Y, C = RNG.normal(size=(N, 6)), RNG.normal(size=(N, 4))
ORDINARY = {"Z": Z, "T": T, "Q": np.ones(4), "H": np.linspace(0.5, 2, 6)}


def gaps(*cells):
    y = Y.copy()
    for index in cells:
        y[index] = np.nan
    return y


CASES = {
    "no gaps": ({}, Y),
    "gaps, a series that ends, and padding": (
        {},
        gaps(np.s_[150:153], np.s_[250:, 2], np.s_[390:]),
    ),
    "diffuse states that fade before the data": ({"T": T / 2}, gaps(np.s_[:60])),
    "a large mean": ({"T": np.eye(4)}, Y + 1e6 * Z[None, :, 0]),
    "exact series": ({"H": np.array([0, 0, 1, 1, 1, 1.0])}, Y),
    "states without noise": ({"T": np.eye(4), "Q": np.array([1, 1, 0, 1e-6])}, Y),
    "a state that nothing sees": ({"T": np.eye(4), "Z": Z * np.array([[1, 1, 1, 0]])}, Y),
}


def model(matrices, varying):
    """Return the model, with H repeated over time if `varying`, which rules out a steady state."""
    H = jnp.broadcast_to(jnp.diag(matrices["H"]), (N, 6, 6)) if varying else matrices["H"]
    return ssm.StateSpace(**matrices | {"H": H}, c=C)


@functools.partial(jax.jit, static_argnames="varying")
def results(matrices, y, varying):
    def loglik(variances):
        return ssm.loglik(model(matrices | variances, varying), y)

    smoothed = ssm.smooth(model(matrices, varying), y)
    gradient = jax.value_and_grad(loglik)({name: matrices[name] for name in "QH"})
    return gradient, smoothed.state.mean, smoothed.state.cov, smoothed.observation_noise.std


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_the_steady_state_changes_nothing(name):
    changes, y = CASES[name]
    steady = results(ORDINARY | changes, y, varying=False)
    full = results(ORDINARY | changes, y, varying=True)
    scale = 1e4 if name == "a large mean" else 1
    for a, b in zip(jax.tree.leaves(steady), jax.tree.leaves(full), strict=True):
        # The square root of a variance near 0 magnifies its rounding error.
        slack = 1e-7 if a.shape == Y.shape else 0
        assert_allclose(a, b, rtol=1e-11 * scale, atol=1e-10 * scale + slack)


@pytest.mark.quick
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_it_is_reached_in_either_precision_and_left_at_a_gap(dtype):
    level = ssm.Model(ssm.Trend(variance=1), ssm.Gaussian(1))
    y = gaps(200)[:, 0].astype(dtype)

    @jax.jit
    def filter_gains(y):
        with jax.numpy_dtype_promotion("standard"):
            assembled = assemble(level, y)
            return forward(prepare(assembled.system, assembled.y)).gains

    gains = filter_gains(y)
    golden = (1 + 5**0.5) / 2
    assert np.all(gains.fitted[80:, 0, 0] == 0)
    assert_allclose(
        np.asarray(gains.f)[[199, 201, 399], 0],
        [golden, golden + 1, golden],
        8 * np.finfo(dtype).eps,
    )


def test_derivatives_see_past_a_covariance_that_stands_still():
    """With a variance of 0, P stays 0 from the start. Its derivative does not."""
    y = Y[:, 0]
    steps = np.minimum.outer(np.arange(N), np.arange(N))

    def loglik(variance):
        return ssm.loglik(ssm.StateSpace(Z=1, T=1, Q=variance, H=1, P1=0), y)

    expected = np.sum(steps**2) / 2 - np.sum((steps @ y) ** 2)
    assert_allclose(jax.jit(jax.hessian(loglik))(0.0), expected, rtol=1e-10)
