"""Test the matrices that components build, their unknowns, and the arguments they refuse."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import Dense
from scipy.linalg import block_diag, solve_discrete_lyapunov

import jaxssm as ssm
from jaxssm import (
    ARIMA,
    Custom,
    Cycle,
    Free,
    FreeCovariance,
    Gaussian,
    Model,
    Noise,
    Regression,
    Seasonal,
    StateSpace,
    Trend,
)
from jaxssm._jax.programs import jit

pytestmark = pytest.mark.usefixtures("unoptimised")
RNG = np.random.default_rng(0)
Y = np.cumsum(RNG.normal(size=30))
X = RNG.normal(size=30)
PAIR = np.cumsum(RNG.normal(size=(30, 2)), axis=0)
COV = np.array([[1.0, 0.6], [0.6, 2.0]])


def matrices(components, y=Y):
    """Return the assembled system of the components, as NumPy arrays."""
    return jax.tree.map(np.asarray, Model(components, Gaussian(1)).state_space(y))


def rotation(period):
    """Return the transition matrix of an undamped wave with this period."""
    angle = 2 * np.pi / period
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


@pytest.mark.parametrize("kind", ["dummy", "trigonometric"])
@pytest.mark.parametrize("period", [2, 3, 7, 12])
def test_a_seasonal_repeats_and_sums_to_zero(period, kind):
    block = Seasonal(np.int64(period), 1, kind).block()
    assert block.T.shape == (period - 1,) * 2
    rows = np.vstack([block.Z @ np.linalg.matrix_power(block.T, j) for j in range(period + 1)])
    assert_allclose(rows[0], rows[-1], atol=1e-12)
    assert_allclose(rows[1:].sum(axis=0), 0, atol=1e-12)
    assert np.linalg.matrix_rank(rows) == period - 1


def test_a_seasonal_keeps_only_the_chosen_harmonics():
    chosen = Seasonal(12, 1, "trigonometric", (1, 3, 6)).block()
    assert_allclose(chosen.T, block_diag(rotation(12), rotation(4), -1), atol=1e-15)
    assert chosen.Z.tolist() == [1, 0, 1, 0, 1]


def test_a_seasonal_period_may_be_fractional():
    assert_allclose(Seasonal(52.18, 1, harmonics=2).block().T[2:, 2:], rotation(26.09))
    assert Seasonal(52.18, 1).block().T.shape == (52, 52)


def test_trends_and_cycles_have_their_textbook_matrices():
    system = matrices(Trend(4, (1, 2, 3, 4)) + Cycle(9.6, 0.9, 5) + Cycle(5, 0.9, 1, diffuse=True))
    T = block_diag(np.eye(4) + np.eye(4, k=1), 0.9 * rotation(9.6), 0.9 * rotation(5))
    assert_allclose(system.T, T)
    assert_allclose(np.diag(system.Q), [1, 2, 3, 4, 5, 5, 1, 1])
    assert_allclose(system.P1[4:6, 4:6], 5 / (1 - 0.81) * np.eye(2), atol=1e-12)
    assert system.diffuse == (True,) * 4 + (False,) * 2 + (True,) * 2


def test_fixed_dummy_and_trigonometric_seasonals_fit_alike():
    dummy, trigonometric = (
        ssm.smooth(Model(Trend(variance=1) + Seasonal(12, 0, kind), Gaussian(1)), Y)
        for kind in ("dummy", "trigonometric")
    )
    for name in ("trend", "seasonal"):
        assert_allclose(dummy.component(name).mean, trigonometric.component(name).mean, atol=1e-9)
        assert_allclose(dummy.component(name).std, trigonometric.component(name).std)
    assert_allclose(sum(dummy.component(n).mean for n in ("level", "seasonal")), dummy.signal.mean)


STRUCTURED = {
    "seasonals": lambda: Trend(2, (1, 0.1), 0.9) + Seasonal(4, 1) + Seasonal(7.5, 1) + Noise(1),
    "arima": lambda: ARIMA((2, 1, 1), (1, 1, 1, 4), [0.3, 0.2], 0.4, 0.5, -0.3, 2),
    "several": lambda: (
        Trend(2, (COV, [0.1, 0]))
        + Cycle([5, 9], [0.8, 0.5], COV)
        + Regression(X, variance=0.1, series=1)
        + Regression([X**2, X**3], common=True)
        + Regression([{"a": X}, {"a": X, "b": X**2}], prior_cov=2)
        + Custom(Z=[1, 0], T=[[0.5, 1], [0, 0.2]], Q=[1, 2], c=[1, 0], P1="stationary")
    ),
}


@pytest.mark.parametrize("name", STRUCTURED)
def test_the_structured_path_matches_dense_conditioning(name, specialised):
    y = PAIR if name == "several" else Y[:, None]
    components = STRUCTURED[name]()
    system = matrices(components, y)
    fields = ("Z", "T", "R", "Q", "H", "c", "d", "a1", "P1", "diffuse")
    arrays = {field: np.asarray(getattr(system, field)) for field in fields}
    dense = Dense(arrays, y)
    smoothed = ssm.smooth(Model(components, Gaussian(1)), y)
    assert_allclose(smoothed.state.mean, dense.each(dense.state[:-1])[0], atol=1e-6)
    assert_allclose(ssm.loglik(Model(components, Gaussian(1)), y), dense.loglik(), atol=1e-7)
    assert len(set(system.state_names)) == len(system.T)


def test_components_may_be_correlated_common_or_on_one_series():
    y = pd.DataFrame(PAIR, columns=["a", "b"])
    components = Trend(variance=COV) + Noise(3, common=True, name="shock")
    system = matrices(components + Regression({"x": X}, series="b", a1=2, P1=4), y)
    assert system.state_names == ("level[a]", "level[b]", "shock", "x[b]")
    assert_allclose(system.Z[5], [[1, 0, 1, 0], [0, 1, 1, X[5]]])
    assert_allclose(system.Q, block_diag(COV, 3, 0))
    assert_allclose([system.a1, np.diag(system.P1)], [[0, 0, 0, 2], [0, 0, 3, 4]])


def test_the_stationary_start_follows_the_coefficients():
    def variance(ar):
        return Model(ARIMA(ar=ar, variance=1), Gaussian(0)).state_space(Y).P1[0, 0]

    value_and_grad = jit(jax.value_and_grad(variance))
    for ar in ([0.999999], [0.999999, 0]):
        value, gradient = value_and_grad(np.array(ar))
        assert_allclose(value, 1 / (1 - ar[0] ** 2), rtol=1e-8)
        assert_allclose(gradient[0], 2 * ar[0] / (1 - ar[0] ** 2) ** 2, rtol=1e-8)
        assert np.isnan(value_and_grad(1.01 * np.array(ar))[0])
    with pytest.raises(ValueError, match="not stationary"):
        ARIMA(ar=1.01)
    system = matrices(ARIMA(ar=[0.5, -0.3], ma=[0.4, 0.2], variance=2))
    assert_allclose(system.P1, solve_discrete_lyapunov(system.T, 2 * system.R @ system.R.T))


def test_the_airline_model_agrees_with_sarimax():
    from statsmodels.tsa.api import SARIMAX

    y = np.log(ssm.datasets.airline()["passengers"])
    orders = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 12)}
    fit = ssm.fit(Model(ARIMA(**orders), Gaussian(0)), y)
    ours = np.concatenate([np.ravel(x) for x in fit.params.values()])
    peer = SARIMAX(y, **orders, simple_differencing=True)
    peer.ssm.tolerance = 0
    assert_allclose(ours, peer.fit(disp=False, method="nm", maxiter=999).params, rtol=2e-3)
    assert_allclose(fit.loglik, peer.loglike(ours), atol=1e-7)


def test_an_arma_fitted_to_a_random_walk_stays_stationary():
    fit = ssm.fit(Model(ARIMA((2, 0, 2)), Gaussian(0)), 20 + Y, starts=2)
    assert np.isfinite(fit.loglik)
    assert np.all(abs(np.roots([1, *-np.asarray(fit.params["arima.ar"])])) < 1)
    assert np.all(abs(np.roots([1, *np.asarray(fit.params["arima.ma"])])) <= 1)


def test_a_formula_keeps_its_coding_and_loses_its_intercept_beside_a_level():
    data = pd.DataFrame({"x": 2 + X**2, "group": list("abc") * 10})
    formula = Regression("center(np.log(x)) * group", data)
    assert matrices(formula).state_names[0] == "Intercept"
    model = Model(Trend(variance=1) + formula, Gaussian(1))
    assert len(model.state_space(Y).state_names) == 6
    ahead = ssm.forecast(
        model, Y, 2, future=data[3:5].reset_index(), components="regression", target="signal"
    )
    assert_allclose(ahead.mean, ssm.smooth(model, Y).component("regression").mean[3:5], atol=1e-10)
    with pytest.raises(ValueError, match="level"):
        ssm.forecast(model, Y, 1, future={"x": 3, "group": "z"})


def test_a_formula_keeps_its_categories_and_refuses_terms_that_use_other_rows():
    months = pd.date_range("2001-01-01", periods=32, freq="MS")
    data = pd.DataFrame({"k": pd.Categorical([1, 2, 3] * 10), "t": months[:30], "x": X})

    def ahead(formula, **future):
        model = Model(Trend(variance=1) + Regression(formula, data), Gaussian(1))
        return ssm.forecast(model, Y, 2, future=future).mean

    expected = ahead("C(t.dt.month % 3)", t=months[30:])
    assert_allclose(ahead("k", k=[1, 2]), expected)
    with pytest.raises(ValueError, match="level that the sample lacks"):
        ahead("k", k=4)
    with pytest.raises(ValueError, match="other rows"):
        ahead("I(x - x.mean())", x=[1, 2])


class Autoregression(ssm.Component):
    """An AR(1) process, written as a user would write a new component."""

    phi: float
    variance: float

    def block(self):
        return ssm.Block(Z=1, T=self.phi, variance=self.variance, stationary=True)


def test_a_user_defined_component_is_fitted_like_a_built_in_one():
    component = Autoregression(phi=Free(lower=-0.99, upper=0.99), variance=Free())
    custom = ssm.fit(Model(component, Gaussian(0.1)), PAIR)
    built_in = ssm.fit(Model(ARIMA((1, 0, 0)), Gaussian(0.1)), PAIR)
    assert_allclose(
        custom.params["autoregression.phi"], built_in.params["arima.ar"][:, 0], rtol=1e-4
    )
    assert_allclose(custom.loglik, built_in.loglik)


def test_a_model_is_rebuilt_from_plain_numbers():
    model = Model(
        Trend(2, (FreeCovariance(), Free(name="tied", shared=True)))
        + Seasonal(4, Free(name="tied"))
        + ARIMA(ar=[Free(), 0.1], variance=[Free(), 1]),
    )
    with pytest.raises(ValueError, match=r"level.variance, tied, arima.ar\[0\], arima.variance\[0"):
        ssm.loglik(model, PAIR)
    params = {"level.variance": COV.tolist(), "tied": 0.5, "arima.ar[0]": [0.2, 0.3]}
    params |= {"arima.variance[0]": 3, "observation.variance": [1, 2]}
    by_hand = Model(
        Trend(2, (COV, 0.5))
        + Seasonal(4, 0.5)
        + ARIMA(ar=[[0.2, 0.1], [0.3, 0.1]], variance=[3, 1]),
        Gaussian([1, 2]),
    )
    rebuilt = model.with_params(json.loads(json.dumps(params)))
    assert_allclose(ssm.loglik(rebuilt, PAIR), ssm.loglik(by_hand, PAIR))
    assert "Seasonal(period=4, variance=0.5" in repr(rebuilt)
    with pytest.raises(ValueError, match="Did you mean 'tied'"):
        model.with_params({"tide": 1})


def level(**options):
    """Return a local level model with known variances."""
    return Model(Trend(variance=1, **options), Gaussian(1))


REFUSED = [
    (lambda: Trend(variance=-1), "variance must be a finite, non-negative"),
    (lambda: Trend(variance=np.nan), r"write Free\(\)"),
    (lambda: Trend(variance=Free), r"Write Free\(\)"),
    (lambda: Trend(2, (1, 1, 1)), "3 entries"),
    (lambda: Trend(1.5), "degree must be an integer"),
    (lambda: Trend(variance=np.array([[1, 2], [2, 1]])), "positive semidefinite"),
    (lambda: Gaussian(cov=[[1, 0.5], [0, 1]]), "cov must be symmetric"),
    (lambda: Seasonal(1), "at least 2"),
    (lambda: Seasonal(7.5, kind="dummy"), "trigonometric"),
    (lambda: Seasonal(12, kind="trigonometrik"), "Did you mean 'trigonometric'"),
    (lambda: Seasonal(12, harmonics=7), "from 1 to 6"),
    (lambda: Cycle(10, damping=1.1), "between 0 and 1"),
    (lambda: ARIMA((2, 0, 0), ar=[0.5]), "order asks for 2"),
    (lambda: Free(5, upper=1), "start must be at most"),
    (lambda: Model(Trend(), ssm.Poisson), r"Poisson\(\)"),
    (lambda: Model(Trend(name="a") + Noise(name="a")), "Rename"),
    (lambda: Regression({"a": X, "b": X[1:]}), "one length"),
    (lambda: Regression("y ~ x", {"x": X}), "no left side"),
    (lambda: StateSpace(Z=[1, 0, 0], T=np.eye(2), Q=np.eye(2), H=1), "Z has shape"),
    (lambda: StateSpace(Z=[1, 0], T=np.eye(2), Q=1, H=1), "Q has shape"),
    (lambda: StateSpace(Z=1, T=1, Q=1), "exactly one of H"),
    (lambda: StateSpace(Z=1, T=1, Q=1, H=1, diffuse=[True, False]), "diffuse has 2"),
    (lambda: ssm.loglik(StateSpace(Z=1, T=1, Q=1, H=1), PAIR), "y has 2 series"),
    (lambda: ssm.loglik(StateSpace(Z=1, T=np.ones((29, 1, 1)), Q=1, H=1), Y), "T has 29 time"),
    (lambda: ssm.loglik(Model(Trend(variance=[1, 2, 3]), Gaussian(1)), PAIR), "variance has shape"),
    (lambda: ssm.loglik(Model(Trend(variance=1), Gaussian(X**2)), PAIR), r"\(n, 1\)"),
    (lambda: ssm.loglik(level(series=2), PAIR), "series=2"),
    (lambda: ssm.loglik(level(), [1, np.inf]), "row 1.*infinite"),
    (lambda: ssm.loglik(level(), []), "empty"),
    (lambda: ssm.loglik(Trend(variance=1), Y), r"Model\(...\)"),
    (lambda: ssm.forecast(level(), Y, 0), "steps must be at least 1"),
    (lambda: ssm.forecast(level(), Y, 1, level=95), "between 0 and 1"),
    (lambda: ssm.forecast(level(), Y, 1, target="mena"), "Did you mean 'mean'"),
    (lambda: ssm.forecast(level(), Y, 1, components="trnd"), "Did you mean 'trend'"),
]


@pytest.mark.parametrize(("call", "message"), REFUSED, ids=[text for _, text in REFUSED])
def test_bad_input_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
