"""Panels, a series at a time, against their whole system written as matrices."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import central
from scipy.linalg import block_diag

import jaxssm as ssm
from jaxssm import Free, Gaussian, Model, Poisson, Regression, Trend

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised")]

N, P, RNG = 14, 12, np.random.default_rng(0)
X = RNG.normal(size=(P, N, 2))
Y = RNG.normal(size=(N, P)).cumsum(axis=0) + X.sum(axis=2).T
Y[RNG.random((N, P)) < 0.1] = Y[:, 5] = np.nan
VARIANCES, DAMPINGS = RNG.uniform(0.5, 2, (2, P)), RNG.uniform(0.3, 0.9, P)


def panel(x=X, variances=VARIANCES, dampings=DAMPINGS):
    own = Trend(2, (variances[0], 0.1), damping=dampings)
    return Model(Regression(list(x), common=True) + own, Gaussian(variances[1]))


# The second regressor is constant in each series, so their levels leave it undetermined.
COLLINEAR = X * np.array([1, 0]) + np.arange(P)[:, None, None] * np.array([0, 1])
BOTH = pytest.mark.parametrize("x", [X, COLLINEAR], ids=["determined", "collinear"])


def same(found, expected):
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_allclose(a, b, rtol=1e-7, atol=1e-7)


def test_the_blocks_of_many_series_are_built_at_once():
    written = panel().state_space(Y)
    T = block_diag(np.eye(2), *([[1, 1], [0, damping]] for damping in DAMPINGS))
    own = np.broadcast_to(np.kron(np.eye(P), [1, 0]), (N, P, 2 * P))
    assert_allclose(written.T, T)
    assert_allclose(written.Z, np.concatenate([X.swapaxes(0, 1), own], axis=2))
    assert_allclose(np.diag(written.Q)[2:], np.c_[VARIANCES[0], [0.1] * P].ravel())
    assert_allclose(np.diag(written.P1)[3::2], 0.1 / (1 - DAMPINGS**2))
    assert written.diffuse == (True, True, *(True, False) * P)
    assert written.state_names[2:5] == ("level[0]", "slope[0]", "level[1]")


@pytest.mark.parametrize(
    "components",
    [
        Trend(variance=np.eye(P)),
        Trend(variance=1) + Regression(X[0], common=True, variance=0.1),
        Trend(variance=1) + Regression(X[0], common=True, prior_cov=1),
        Trend(variance=1) + ssm.Cycle(5, 0.9, 0, common=True),
        Trend(variance=1, P1=np.eye(P) + 1),
        Trend(variance=1) + Regression(X[0], series=[0, 1]),
    ],
)
def test_series_that_are_tied_otherwise_are_no_panel(components, choices):
    jax.eval_shape(lambda: ssm.loglik(Model(components, Gaussian(1)), Y))
    assert "Sequential engine" in choices("loglik")[0]


@jax.jit
def likelihoods(x, variances, dampings):
    def loglik(*arrays):
        return ssm.loglik(panel(*arrays), Y, marginal=True)

    return jax.value_and_grad(loglik, (0, 1, 2))(x, variances, dampings)


@BOTH
def test_the_likelihood_and_its_gradient(x, choices):
    def whole(s):
        moved = x * (1 + s * along[0]), VARIANCES + s * along[1], DAMPINGS + s * along[2]
        return ssm.loglik(panel(*moved).state_space(Y), Y, marginal=True)

    jax.eval_shape(lambda: ssm.loglik(panel(x), Y))
    assert "Panel engine" in choices("loglik")[0]
    rng = np.random.default_rng(1)
    along = rng.normal(size=(P, 1, 2)), rng.normal(size=(2, P)), rng.normal(size=P)
    value, gradients = likelihoods(x, VARIANCES, DAMPINGS)
    assert_allclose(value, whole(0), rtol=1e-11)
    slope = sum(np.sum(a * b) for a, b in zip(gradients, (x * along[0], *along[1:]), strict=True))
    assert_allclose(slope, central(whole, 0.0, 1.0), rtol=1e-6)


@BOTH
def test_smoothing(x):
    found, whole = ssm.smooth(panel(x), Y, covariances="marginal"), ssm.smooth(panel(x), Y)
    assert found.state_names == whole.state_names
    assert found.undetermined == whole.undetermined
    assert max(np.size(leaf) for leaf in jax.tree.leaves(found)) <= 9 * N * P
    for name in ("state", "signal", "state_noise", "observation_noise"):
        same(*((getattr(each, name).mean, getattr(each, name).std) for each in (found, whole)))
    same(*(each.component(["trend", "x0"]).interval() for each in (found, whole)))


@pytest.mark.filterwarnings("ignore:y has no observations in column 5")
@BOTH
def test_forecasts_and_diagnostics(x):
    model, later = panel(x), np.concatenate([x, x[:, :2]], axis=1)
    longer = np.vstack([Y, np.full((2, P), np.nan)])
    whole = ssm.smooth(panel(later), longer).signal
    with pytest.warns(ssm.ForecastWarning, match="series '5'\\. It is NaN"):
        found = ssm.forecast(model, Y, 2, future={"regression": list(x[:, :2])}, target="signal")
    same((found.mean, found.std), (whole.mean[N:], whole.std[N:]))
    found, whole = (ssm.diagnose(each, Y, threshold=0.5) for each in (model, model.state_space(Y)))
    same(found.residuals, whole.residuals)
    same(*([event.statistic for event in each.outliers] for each in (found, whole)))
    same(*(ssm.residuals(each, Y, kind="state") for each in (model, model.state_space(Y))))


def test_a_poisson_mixed_model():
    counts = np.random.default_rng(2).poisson(np.exp(X[..., 0].T / 2 + VARIANCES[:1] - 1))

    def mixed(variance):
        fixed = Regression([np.c_[np.ones(N), x[:, 0]] for x in X], common=True)
        return Model(fixed + Regression(np.ones(N), prior_cov=variance), Poisson())

    def whole(variance):
        return ssm.loglik(mixed(variance).state_space(counts), counts)

    fit = ssm.fit(mixed(Free()), counts)
    (variance,) = fit.params.values()
    variance = np.asarray(variance)
    assert_allclose(fit.loglik, whole(variance), rtol=1e-9)
    assert variance.max() > 0.1
    assert abs(central(whole, variance, variance, 1e-3)) < 1e-3
    found, expected = (
        ssm.smooth(fit.model, counts, covariances=x).mean for x in ("marginal", True)
    )
    same(found.interval(), expected.interval())


def test_the_program_does_not_grow_with_the_panel():
    def size(p):
        def loglik(variances, y):
            model = Model(Trend(variance=variances) + Regression(X[0], common=True), Gaussian(1))
            return ssm.loglik(model, y)

        return jax.jit(loglik).lower(np.ones(p), np.ones((N, p))).as_text().count("\n")

    assert size(15) == size(150)
