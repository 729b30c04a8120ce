"""The Gaussian engine against dense conditioning, closed forms and invariances."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import Dense, random_system

import jaxssm as ssm
from jaxssm import Gaussian, Model, Regression, Seasonal, StateSpace, Status, Trend

pytestmark = pytest.mark.usefixtures("either_route")


def level(q=1.0, h=1.0):
    return Model(Trend(variance=q), Gaussian(h))


def walk(n, seed=0):
    rng = np.random.default_rng(seed)
    return np.cumsum(rng.normal(size=n)) + rng.normal(size=n)


def assert_smoothed(system, y):
    model, dense = StateSpace(**system), Dense(system, y)
    assert_allclose(ssm.loglik(model, y), dense.loglik(), atol=1e-8)
    smoothed = ssm.smooth(model, y)
    pairs = {
        "state": dense.state[:-1],
        "signal": dense.signal,
        "state_noise": dense.eta,
        "observation_noise": dense.epsilon,
    }
    for field, target in pairs.items():
        mean, cov = dense.each(target)
        assert_allclose(getattr(smoothed, field).mean, mean, atol=1e-7, err_msg=field)
        assert_allclose(getattr(smoothed, field).cov, cov, atol=1e-7, err_msg=field)
    return smoothed


@pytest.mark.quick
@pytest.mark.parametrize("seed", range(12))
def test_random_models_match_dense_conditioning(seed):
    system, y = random_system(seed)
    assert_smoothed(system, y)
    model, dense = StateSpace(**system), Dense(system, y)
    assert_allclose(ssm.loglik(model, y, marginal=True), dense.marginal(), atol=1e-8)
    lean = ssm.smooth(model, y, covariances=False)
    assert lean.state.cov is None
    assert_allclose(lean.state.mean, dense.each(dense.state[:-1])[0], atol=1e-7)
    result = ssm.filter(model, y)
    assert_allclose(result.loglik, dense.loglik(), atol=1e-8)
    for t in range(int(result.diffuse_steps), len(y)):
        observation = dense.signal[t] + dense.epsilon[t]
        for moments, target, upto in (
            (result.predicted, dense.state[t], t),
            (result.filtered, dense.state[t], t + 1),
            (result.signal, dense.signal[t], t),
        ):
            mean, cov = dense.joint(target, upto)
            assert_allclose(moments.mean[t], mean, rtol=1e-6, atol=1e-7)
            assert_allclose(moments.cov[t], cov, rtol=1e-6, atol=1e-7)
        mean, cov = dense.joint(observation, t)
        assert_allclose(result.innovation.mean[t], y[t] - mean, rtol=1e-6, atol=1e-7)
        assert_allclose(result.innovation.cov[t], cov, rtol=1e-6, atol=1e-7)
    assert_allclose(result.predicted.mean[-1], dense.joint(dense.state[-1])[0], atol=1e-7)


@pytest.mark.parametrize("singular", [False, True])
@pytest.mark.slow
def test_correlated_noise_with_every_pattern_of_gaps(singular):
    system, _ = random_system(3)
    rng = np.random.default_rng(0)
    if singular:
        root = rng.normal(size=(7, 3, 2))
        system["H"] = root @ root.swapaxes(1, 2)
    for pattern in itertools.product([1, np.nan], repeat=3):
        y = rng.normal(size=(7, 3))
        y[[1, 4]] *= pattern
        smoothed, seen = assert_smoothed(system, y), ~np.isnan(y)
        assert_allclose((smoothed.signal.mean + smoothed.observation_noise.mean)[seen], y[seen])
        if seen[4].any():
            assert np.all(smoothed.observation_noise.mean[4] != 0)
        order = [2, 0, 1]
        reordered = system | {key: system[key][:, order] for key in "Zd"}
        reordered["H"] = system["H"][:, order][:, :, order]
        assert_allclose(
            ssm.loglik(StateSpace(**reordered), y[:, order]), ssm.loglik(StateSpace(**system), y)
        )


@pytest.mark.parametrize("varying", ["", *"ZTRQHcd"])
@pytest.mark.slow
def test_each_matrix_varies_alone_when_all_sizes_are_equal(varying):
    system, y = random_system(1, n=3, p=3, m=3, k=3, diffuse=(1, 0, 0), varying=varying)
    assert_allclose(ssm.loglik(StateSpace(**system), y), Dense(system, y).loglik(), atol=1e-9)


def test_a_disturbance_moves_only_the_next_state():
    Q = np.eye(7)[2].reshape(7, 1, 1)
    jumps = np.diff(ssm.smooth(StateSpace(Z=1, T=1, Q=Q, H=1), np.arange(7.0)).state.mean[:, 0])
    assert jumps[2] > 1
    assert_allclose(np.delete(jumps, 2), 0, atol=1e-12)


@pytest.mark.parametrize(
    ("gaps", "steps"),
    [(np.s_[0, 1:], 2), (np.s_[:2], 3), (np.s_[:5, 0], 1), (np.s_[:3, 1:], 2), (np.s_[:0], 1)],
)
def test_the_end_of_the_diffuse_phase(gaps, steps):
    system, _ = random_system(5)
    y = np.random.default_rng(5).normal(size=(7, 3))
    y[gaps] = np.nan
    assert_smoothed(system, y)
    result = ssm.filter(StateSpace(**system), y)
    assert result.diffuse_steps == steps
    assert np.count_nonzero(result.diffuse_variance) == 2


def test_exact_observations():
    system, y = random_system(2, p=1, varying="")
    assert_smoothed(system | {"H": np.zeros((1, 1))}, y)


@pytest.mark.parametrize("scale", [1e-10, 1e-4, 1e4, 1e10])
def test_the_units_of_y_change_only_the_constant(scale):
    system, y = random_system(0)
    powers = {"Q": 2, "H": 2, "P1": 2, "c": 1, "d": 1, "a1": 1}
    model = StateSpace(**system)
    scaled = StateSpace(**system | {key: system[key] * scale**j for key, j in powers.items()})
    shift = -(np.sum(~np.isnan(y)) - 2) * np.log(scale)
    assert_allclose(ssm.loglik(scaled, scale * y), ssm.loglik(model, y) + shift, atol=1e-8)
    state, expected = ssm.smooth(scaled, scale * y).state, ssm.smooth(model, y).state
    assert_allclose(state.mean / scale, expected.mean, rtol=1e-8)
    assert_allclose(state.std / scale, expected.std, rtol=1e-8)


def test_series_of_very_different_scales_add_their_likelihoods():
    scales, y = np.array([1e-6, 1e6]), np.stack([walk(30), walk(30, 1)], axis=1)
    parts = [ssm.loglik(level(s**2, s**2), s * x) for s, x in zip(scales, y.T, strict=True)]
    assert_allclose(ssm.loglik(level(scales**2, scales**2), y * scales), sum(parts), atol=1e-9)


@pytest.mark.parametrize("k", [1e-12, 1e12])
def test_the_units_of_a_regressor(k):
    y, x = walk(30), walk(30, 1)
    original, scaled = (Model(Trend(variance=1) + Regression(s * x), Gaussian(1)) for s in (1, k))
    assert_allclose(ssm.loglik(scaled, y), ssm.loglik(original, y) - np.log(k), atol=1e-9)
    assert_allclose(*(ssm.loglik(m, y, marginal=True) for m in (original, scaled)), atol=1e-9)


@pytest.mark.quick
def test_the_constants():
    assert_allclose(ssm.loglik(level(), [1, 3]), -2.134911, atol=1e-6)


def test_degenerate_data():
    exact = level(0.0, 0.0)
    assert ssm.loglik(exact, [1, 2, 3]) == -np.inf
    assert_allclose(ssm.loglik(exact, [2, 2, 2]), 0, atol=1e-9)
    assert_allclose(ssm.smooth(exact, [2, 2, 2]).state.mean, 2)
    with pytest.raises(ssm.StatusError, match="impossible"):
        ssm.smooth(exact, [1, 2, 3])
    failed = ssm.smooth(exact, [1, 2, 3], throw=False)
    assert failed.status == Status.IMPOSSIBLE_DATA
    assert np.isnan(failed.state.mean).all()


@pytest.mark.parametrize(("x", "undetermined"), [(1, ("level", "x")), (0, ("x",))])
def test_unidentified_states_are_named_and_the_rest_is_estimated(x, undetermined):
    y, model = walk(30), Model(Trend(variance=1) + Regression(np.full(30, x)), Gaussian(1))
    smoothed, reduced = ssm.smooth(model, y), ssm.smooth(level(), y)
    assert smoothed.undetermined == undetermined
    assert np.isinf(smoothed.state.std[:, 1]).all()
    assert np.isnan(smoothed.state.mean[:, 1]).all()
    assert_allclose(smoothed.signal.mean, reduced.signal.mean, atol=1e-9)
    assert_allclose(smoothed.signal.std, reduced.signal.std, atol=1e-9)
    assert_allclose(ssm.loglik(model, y), ssm.loglik(level(), y) - np.log(1 + x) / 2)
    with pytest.warns(ssm.ForecastWarning, match="not determined"):
        ahead = ssm.forecast(model, y, 2, future={"x": [x, x + 1]})
    assert_allclose(ahead.mean[0], reduced.signal.mean[-1])
    assert (ahead.lower[1], ahead.upper[1]) == (-np.inf, np.inf)


def test_fewer_points_than_states():
    y, model = walk(8), Model(Trend(2, 0.1) + Seasonal(12, 0.1), Gaussian(2))
    smoothed = ssm.smooth(model, y)
    assert len(smoothed.undetermined) == 13
    assert_allclose(smoothed.signal.mean, y)
    assert_allclose(smoothed.signal.cov, 2)


@pytest.mark.slow
def test_covariances_stay_symmetric_and_positive():
    model = Model(Trend(2, (1e-12, 0)) + Seasonal(4, 0), Gaussian(1e-8))
    y = np.arange(5000) % 4 + 1e-4 * np.random.default_rng(0).normal(size=5000)
    for cov in (ssm.smooth(model, y).state.cov, ssm.filter(model, y).filtered.cov[5:]):
        cov = np.asarray(cov)
        std = np.sqrt(np.einsum("tii->ti", cov))
        assert np.array_equal(cov, cov.swapaxes(1, 2))
        assert np.linalg.eigvalsh(cov / (std[:, :, None] * std[:, None])).min() > 0


@pytest.mark.quick
@pytest.mark.slow
def test_sizes_of_one_and_zero():
    assert_allclose(ssm.loglik(level(), [5.0]), 0, atol=1e-9)
    assert_allclose(ssm.smooth(level(), [5.0]).state.cov, [[[1]]])
    assert_allclose(ssm.filter(level(), [5.0]).predicted.std[:, 0], [np.inf, 2**0.5])
    ahead = ssm.forecast(level(), [5.0], 1)
    assert_allclose([ahead.mean, ahead.std], [[5], [3**0.5]])
    still = StateSpace(Z=1, T=1, R=np.zeros((1, 0)), Q=np.zeros((0, 0)), H=1)
    assert_allclose(ssm.smooth(still, [1, 3]).state.mean, 2)
    nothing_free = ssm.fit(level(), [1, 3])
    assert nothing_free.converged
    assert nothing_free.params == nothing_free.std_errors == {}
    assert_allclose(nothing_free.loglik, -2.134911, atol=1e-6)


def test_a_series_that_is_all_missing():
    assert ssm.loglik(level(), np.full(30, np.nan)) == 0
    assert ssm.smooth(level(), np.full(30, np.nan)).undetermined == ("level",)


def test_agreement_with_statsmodels():
    from statsmodels.tsa.api import UnobservedComponents

    y = np.log(ssm.datasets.airline()["passengers"])
    y[[20, 21, 70]] = np.nan
    peer = UnobservedComponents(y, "lltrend", seasonal=12, use_exact_diffuse=True)
    theirs = peer.smooth([1e-3, 7e-4, 1e-6, 6e-5])
    model = Model(Trend(2, (7e-4, 1e-6)) + Seasonal(12, 6e-5), Gaussian(1e-3))
    assert_allclose(ssm.loglik(model, y), theirs.llf + 13 * np.log(2 * np.pi) / 2)
    assert_allclose(ssm.smooth(model, y).state.mean, theirs.smoothed_state.T, atol=1e-8)
    assert_allclose(ssm.forecast(model, y, 24).std, theirs.get_forecast(24).se_mean)


@pytest.mark.parametrize("method", ["ldl", "augment"])
def test_diagonalize_keeps_the_likelihood(method):
    system, y = random_system(4)
    model, data = ssm.diagonalize(StateSpace(**system), y, method=method)
    assert np.all(np.asarray(model.H) * (1 - np.eye(3)) == 0)
    assert_allclose(ssm.loglik(model, data), Dense(system, y).loglik(), atol=1e-8)


def test_noise_correlated_between_the_equations():
    system, y = random_system(4)
    roots = np.linalg.cholesky(system["Q"]), np.linalg.cholesky(system["H"])
    cross = 0.6 * roots[0] @ np.eye(2, 3) @ roots[1].swapaxes(1, 2)
    dense = Dense(system, y)
    extra = np.einsum("tki,tkp,tpj->ij", dense.eta, cross, dense.epsilon)
    dense.cov += extra + extra.T
    model, data = ssm.diagonalize(StateSpace(**system), y, method="augment", cross_cov=cross)
    assert_allclose(ssm.loglik(model, data), dense.loglik(), atol=1e-8)
    with pytest.raises(ValueError, match="cross_cov"):
        ssm.diagonalize(StateSpace(**system), y, method="augment", cross_cov=2 * cross)


@pytest.mark.parametrize("antithetic", [False, True])
def test_the_simulation_smoother(antithetic):
    system, y = random_system(6)
    count, dense = 20_000, Dense(system, y)
    model = StateSpace(**system)
    draws = ssm.sample(model, y, draws=count, key=jax.random.key(0), antithetic=antithetic)
    fields = draws.state, draws.state_noise, draws.observation
    flat = np.concatenate([np.reshape(x, (count, -1)) for x in fields], axis=1)
    targets = dense.state[:-1], dense.eta, dense.signal + dense.epsilon
    mean, cov = dense.joint(np.concatenate([x.reshape(-1, len(dense.cov)) for x in targets]))
    std = np.sqrt(abs(np.diag(cov)) + 1e-8)
    assert np.max(abs(flat.mean(axis=0) - mean) / std) < (1e-6 if antithetic else 0.03)
    assert np.max(abs(np.cov(flat.T) - cov) / np.outer(std, std)) < 0.08
    moved = np.einsum("tij,dtj->dti", system["T"], draws.state) + system["c"]
    moved += np.einsum("tij,dtj->dti", system["R"], draws.state_noise)
    assert_allclose(draws.state[:, 1:], moved[:, :-1], atol=1e-8)
    assert_allclose(draws.signal + draws.observation_noise, draws.observation, atol=1e-8)
    assert_allclose(draws.ess, count)


def test_draws_pass_through_exact_data():
    y = walk(30)
    y[10:15] = np.nan
    draws = ssm.sample(level(1.0, 0.0), y, draws=8, key=jax.random.key(0))
    assert_allclose(np.nanmax(abs(np.asarray(draws.signal) - y)), 0, atol=1e-10)
    assert np.std(draws.signal[:, 12]) > 0.3


def test_draws_from_the_one_step_distributions():
    y, count = walk(30), 20_000
    draws = ssm.sample(level(), y, draws=count, key=jax.random.key(0), filtered=True)
    expected = ssm.predict(level(), y, filtered=True)
    assert np.isnan(draws.state[:, 0]).all()
    assert_allclose(draws.observation.mean(axis=0)[1:], expected.mean[1:], atol=0.05)
    assert_allclose(draws.observation.std(axis=0)[1:], expected.std[1:], rtol=0.03)


def test_simulate_matches_the_prior():
    system, y = random_system(7, diffuse=(0, 0, 0, 0))
    count, dense = 20_000, Dense(system, y)
    draws = ssm.simulate(StateSpace(**system), 7, key=jax.random.key(0), draws=count)
    rows = (dense.signal + dense.epsilon).reshape(21, -1)
    flat, cov = np.reshape(draws.observation, (count, 21)), rows @ dense.cov @ rows.T
    std = np.sqrt(np.diag(cov))
    assert np.max(abs(flat.mean(axis=0) - rows[:, 0]) / std) < 0.03
    assert np.max(abs(np.cov(flat.T) - cov) / np.outer(std, std)) < 0.05
