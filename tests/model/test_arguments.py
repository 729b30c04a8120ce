"""Test that no argument is silently ignored: it takes effect, warns, or is refused."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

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
from jaxssm._model.parameters.table import find_parameters

pytestmark = pytest.mark.usefixtures("unoptimised")
RNG = np.random.default_rng(0)
Y = np.cumsum(RNG.normal(size=30))
X = RNG.normal(size=30)
PAIR = np.cumsum(RNG.normal(size=(30, 2)), axis=0)
COV = np.array([[1.0, 0.6], [0.6, 2.0]])
LEVEL = Model(Trend(variance=1), Gaussian(1))
KEY = jax.random.key(0)


class Decay(ssm.Component):
    rate: float

    def block(self):
        return ssm.Block(Z=1, T=self.rate, stationary=True)


def paired(above, below):
    """Return a model with these entries above and below the diagonal of Q."""
    return StateSpace(Z=np.eye(2), T=np.eye(2), Q=[[1, above], [below, 1]], H=0)


def assert_warns(call, message):
    """Assert that a call warns. Warnings are errors here, so it ends before it compiles."""
    with pytest.raises(UserWarning, match=message):
        call()


UNUSED_IN_A_MODEL = [
    (lambda: Trend(P1=4, diffuse=True), "Trend's P1 has no effect"),
    (lambda: Trend(2, P1=Free(), diffuse=(True, True)), "Trend's P1 has no"),
    (lambda: Cycle(9, 0.5, P1="stationary", diffuse=True), "Cycle's P1"),
    (lambda: Decay(0.5, P1=1, diffuse=True), "Decay's P1"),
    (lambda: Regression(X, prior_cov=Free(), diffuse=True), "Regression's prior_cov"),
    (lambda: StateSpace(Z=1, T=1, Q=1, H=1, P1=2, diffuse=True), "^P1 has no effect"),
    (lambda: StateSpace(Z=1, T=0.5, Q=1, H=1, P1="stationary", diffuse=[True]), "^P1 has no"),
    (lambda: Cycle([4, 5], common=True), "period differs between series"),
    (lambda: Trend(damping=[0.5, 0.9], common=True), "damping differs between series"),
    (lambda: ARIMA(ar=[[0.2], [0.8]], common=True), "ar differs between series"),
    (
        lambda: Model(Trend() + Regression("x", {"x": X}, variance={"Intercept": Free()})),
        "variance for the intercept",
    ),
]


@pytest.mark.parametrize(
    ("call", "message"), UNUSED_IN_A_MODEL, ids=[text for _, text in UNUSED_IN_A_MODEL]
)
def test_an_argument_that_another_overrides_warns(call, message):
    assert_warns(call, message)


def test_arguments_that_agree_are_silent():
    assert Trend(2, P1=4, diffuse=(True, False)).diffuse == (True, False)
    assert Trend(P1=0, diffuse=True).diffuse
    assert Cycle([4, 4], common=True).common
    assert StateSpace(Z=1, T=1, Q=1, H=1, a1=[3], P1=[[2]], diffuse=[True]).diffuse == (True,)
    model = Model(Trend() + Regression("x", {"x": X}, variance={"x": Free()}))
    assert "x.variance" in find_parameters(model, 1).names


def test_traced_values_are_not_judged():
    def build(v):
        parts = Trend(variance=Free(v, "q"), P1=v, diffuse=True) + Noise(Free(2 * v, "q"))
        assert not find_parameters(Model(parts + Cycle([v, 2 * v], common=True)), 2).unused
        assert not find_parameters(paired(Free(v, upper=v), Free(-v)), 2).unused
        return v

    assert jax.eval_shape(build, 3.0).shape == ()


UNUSED_IN_A_FIT = [
    (Model(Trend(variance=Free(1, "q")) + Noise(Free(2, "q"))), "q is one parameter with two"),
    (
        Model(
            Trend(variance=FreeCovariance(start=COV, name="S")),
            Gaussian(cov=FreeCovariance(start=2 * COV, name="S")),
        ),
        "S is one parameter with two",
    ),
    (paired(Free(0.1), Free(0.2)), r"Q\[1,0\] is one parameter with two"),
    (paired(Free(name="r"), Free()), "name='r' has no effect above the diagonal"),
    (
        Model(Trend(2, P1=[[1, Free(shared=True)], [Free(), 1]])),
        "shared=True has no effect above the diagonal",
    ),
    (Model(Trend(), [Gaussian(Free(shared=True))] * 2), "list of families"),
    (Model(Trend(a1=Free())), "Trend's a1 cannot be estimated"),
    (Model(Regression(X, a1=Free())), "Regression's a1 cannot"),
    (Model(Custom(Z=1, T=0.5, a1=Free())), "Custom's a1 cannot"),
    (Model(Decay(0.5, a1=Free(), diffuse=True)), "Decay's a1 cannot"),
    (StateSpace(Z=np.eye(2), T=np.eye(2), H=0, a1=Free()), "^a1 cannot"),
    (Model(Seasonal(4, Free(-3))), "seasonal.variance.*at least 0"),
    (Model(Trend(damping=Free(1.5))), "trend.damping.*between 0 and 1"),
    (Model(Cycle(Free(0.5))), "cycle.period.*at least 2"),
    (Model(ARIMA(ar=Free([0.9, 0.5]))), "arima.ar.*stationary"),
    (Model(ARIMA(ma=Free(2))), "arima.ma.*invertible"),
]


@pytest.mark.parametrize(
    ("model", "message"), UNUSED_IN_A_FIT, ids=[text for _, text in UNUSED_IN_A_FIT]
)
def test_a_fit_warns_of_what_it_cannot_follow(model, message):
    assert_warns(lambda: ssm.fit(model, PAIR), message)


@pytest.mark.parametrize(
    "model",
    [
        Model(Trend(2, Free(1, "q")) + Noise(Free(1, "q"))),
        Model(Trend(), [Gaussian(Free(name="h", shared=True))] * 2),
        Model(Trend(a1=Free(), diffuse=False) + Custom(Z=1, T=0.5, a1=Free(), P1=1)),
        Model(Decay(Free(), a1=Free()) + Cycle(9, Free(), a1=Free())),
        Model(ARIMA(ar=Free([1.2, -0.5]), ma=Free([0.9, 0.5])) + Trend(variance=Free(0))),
        Model(ARIMA(ar=Free(1.5), stationary=False)),
        paired(Free(0.1, "r"), Free(0.1, "r")),
        paired(Free(), Free(0.1, "r")),
    ],
)
def test_a_fit_can_follow_these(model):
    assert find_parameters(model, 2).unused == ()


def test_a_tied_covariance_takes_the_start_of_either_place():
    without_start = FreeCovariance(name="S")
    with_start = FreeCovariance(start=COV, name="S")
    for a, b in [(without_start, with_start), (with_start, without_start)]:
        (parameter,) = find_parameters(Model(Trend(variance=a), Gaussian(cov=b)), 2).parameters
        assert_allclose(parameter.unknown.start, COV)


def test_a_symmetric_pair_takes_the_start_and_bounds_of_both_entries():
    model = paired(Free(0.1, upper=0.2), Free(lower=0, upper=0.5))
    (parameter,) = find_parameters(model, 2).parameters
    assert parameter.name == "Q[1,0]"
    assert_allclose(
        [parameter.free.lower, parameter.free.start, parameter.free.upper], [0, 0.1, 0.2]
    )


def test_a_variance_by_name_cannot_go_to_another_column():
    ordered = {"a": X, "b": Y}
    assert Regression([ordered, {"a": Y, "c": X}], variance={"a": 2}).variance == (2, 0)
    with pytest.raises(ValueError, match="'a', which is not at the same position"):
        Regression([ordered, {"b": Y, "a": X}], variance={"a": 2})


def test_residuals_warn_of_options_that_their_kind_lacks():
    assert_warns(
        lambda: ssm.residuals(LEVEL, Y, kind="response", standardize="cholesky"), "pearson"
    )
    assert_warns(
        lambda: ssm.residuals(LEVEL, Y, kind="quantile", standardize="quadratic"), "recursive"
    )
    counts = Model(Trend(variance=1), ssm.Poisson())
    assert_warns(
        lambda: ssm.residuals(counts, np.ones(30), kind="state", draws=8, key=KEY), "^draws has"
    )


def test_a_plot_warns_of_a_level_that_it_cannot_show():
    ahead = ssm.forecast(LEVEL, Y, 2, level=0.8)
    assert ahead.plot().axes
    assert ahead.plot(level=0.8).axes
    assert_warns(lambda: ahead.plot(level=0.5), "holds 80% intervals")
    means = ssm.smooth(LEVEL, Y, covariances=False)
    assert_warns(lambda: means.plot(level=0.5), "has no bands")
    assert_warns(lambda: means.state.plot(level=0.5), "has no bands")
    assert_warns(lambda: ssm.simulate(LEVEL, 3, key=KEY).plot(level=0.5), "has no bands")


def test_a_fit_warns_of_an_init_that_it_cannot_begin_at():
    bounded = Model(Trend(variance=Free(lower=1, upper=2)), Gaussian(1))
    assert_warns(lambda: ssm.fit(bounded, Y, init={"level.variance": 3}), "at most 2")
    assert_warns(lambda: ssm.fit(bounded, Y, init={"level.variance": 0.5}), "at least 1")
    assert_warns(
        lambda: ssm.fit(Model(ARIMA((1, 0, 0))), Y, init={"arima.ar": [1.2]}), "stationary"
    )
    rows = StateSpace(Z=np.eye(2), T=np.eye(2), Q=Free(shared=True), H=0)
    assert_warns(lambda: ssm.fit(rows, PAIR, init={"Q": [1, 2]}), "the same in every row")


def test_a_batch_warns_of_arguments_that_do_not_apply():
    ys = np.stack([Y, X])
    shared = Model(Trend(variance=Free(shared=True)))
    assert_warns(lambda: ssm.fit_many(shared, ys), r"pooled=\['level.variance'\]")
    assert_warns(lambda: ssm.fit_many(Model(Trend()), ys, value="sales"), "value= has no effect")
    fits = ssm.fit_many(Model(Trend(variance=1) + Regression({"x": X}), Gaussian(1)), ys)
    assert_warns(lambda: fits.forecast(1, future={"x": 1}, each={"x": [1, 2]}), "each= also gives")


def test_a_misspelt_column_for_a_constant_input_warns():
    counts = Model(Trend(variance=1), ssm.Poisson(2))
    future = pd.DataFrame({"Exposures": [3, 4], "note": "none"})
    assert_warns(
        lambda: ssm.forecast(counts, np.ones(30), 2, future=future, key=KEY), "'exposure', rena"
    )


def test_an_unknown_first_state_has_an_entry_for_each_lag():
    model = Model(ARIMA((2, 0, 0), (0, 0, 2, 2), a1=Free()))
    shapes = {parameter.name: parameter.shape for parameter in find_parameters(model, 1).parameters}
    assert shapes["arima.a1"] == (5,)


def test_a_subclass_may_change_a_density_unless_it_is_filtered_exactly():
    class Doubled(ssm.Poisson):
        def log_density(self, y, signal):
            return super().log_density(y, signal + np.log(2))

    class Heavy(Gaussian):
        def log_density(self, y, signal):
            return -abs(y - signal)

    counts = np.round(3 + abs(Y))
    level = Trend(variance=0.1, P1=1)
    expected = ssm.loglik(Model(level, ssm.Poisson(2)), counts)
    assert_allclose(ssm.loglik(Model(level, Doubled()), counts), expected)
    assert_warns(Heavy, "Subclass Family")
