"""States and names keep their meaning, or the user is told."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxssm as ssm

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
DAYS = pd.date_range("2021-01-01", periods=20)
X = pd.DataFrame({"price": RNG.normal(5, 1, 20), "offer": RNG.normal(size=20)}, DAYS)
X["shop"] = ["a", "c"] * 6 + ["b", "c"] * 4
Y = (20 - 2 * X["price"] + RNG.normal(size=20)).rename("sales")
OLD = slice(0, 12)
NEW = slice(12, 18)
SLOPE = ssm.Model(ssm.Trend(2, (0.1, 0.01)), ssm.Gaussian(1.0))


def level_and(component, variance=0.1):
    return ssm.Model(ssm.Trend(variance=variance) + component, ssm.Gaussian(1.0))


def update(old, new):
    return ssm.filter(level_and(new), Y[NEW], start=ssm.filter(level_and(old), Y[OLD]))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("price + offer", "offer + price", "same order"),
        ("price", "offer", r"coefficients for \['price'\]"),
        ("center(price)", "center(price)", r"center\(price\) was fitted to other rows"),
        ("poly(price, 2)", "poly(price, 2)", "fitted to other rows"),
        ("shop", "shop", r"levels \['b', 'c'\]"),
        ("C(shop)", "C(shop)", r"levels \['b', 'c'\]"),
    ],
)
def test_start_refuses_regressors_that_are_coded_differently(old, new, message):
    with pytest.raises(ValueError, match=message):
        update(ssm.Regression(old, X[OLD]), ssm.Regression(new, X[NEW]))


@pytest.mark.parametrize("formula", ["I(price - price.mean())", "I(price.cumsum())"])
def test_start_warns_of_a_formula_that_reads_other_rows(formula):
    with pytest.warns(UserWarning, match="from other rows"):
        update(ssm.Regression(formula, X[OLD]), ssm.Regression(formula, X[NEW]))


def test_start_refuses_other_components_with_as_many_states():
    with pytest.raises(ValueError, match="other states: it has Trend"):
        update(ssm.Seasonal(7, 0.1, harmonics=1), ssm.Seasonal(5, 0.1, harmonics=1))


def test_start_accepts_regressors_that_keep_their_meaning():
    shared = ssm.Regression("center(price) + shop", X)
    total = "I(price.cumsum())"
    levels = X.astype({"shop": "category"})
    for old, new, whole in [
        (shared, shared, shared),
        (ssm.Regression(total, X[OLD]), ssm.Regression(total, X), ssm.Regression(total, X)),
        tuple(ssm.Regression("shop", rows) for rows in (levels[OLD], levels[NEW], levels)),
        tuple(ssm.Regression(x) for x in (X.price[OLD], X.price[NEW].to_numpy(), X.price)),
    ]:
        assert_allclose(update(old, new).loglik, ssm.loglik(level_and(whole), Y[:18]))


def test_updates_keep_equal_labels_for_the_model():
    first = ssm.filter(level_and(ssm.Regression("price", X[OLD])), Y[OLD])
    later = level_and(ssm.Regression("price", X[NEW]), variance=0.2)
    assert ssm.filter(later, Y[NEW], start=first)._labels.model == first._labels.model


def test_forecast_from_a_state_and_no_rows():
    model = ssm.Model(ssm.Trend(variance=0.1), ssm.Gaussian(1.0))
    table = X[["price", "offer"]].rename_axis("date").reset_index()
    state = ssm.filter(model, table)
    expected = ssm.forecast(model, table, 2).to_frame()
    for nothing in (table[:0], []):
        ahead = ssm.forecast(model, nothing, 2, start=state).to_frame()
        pd.testing.assert_frame_equal(ahead, expected)


def test_simulate_warns_of_coefficients_without_a1():
    with pytest.warns(UserWarning, match="diffuse states 'price' at 0"):
        ssm.simulate(level_and(ssm.Regression({"price": np.ones(20)})), 20, key=KEY)


def test_simulate_warns_of_a_fixed_drift_without_a1():
    def steps(variances, **options):
        model = ssm.Model(ssm.Trend(2, variances, **options), ssm.Gaussian(0))
        return np.diff(ssm.simulate(model, 20, key=KEY).observation[0])

    with pytest.warns(UserWarning, match="diffuse states 'slope' at 0"):
        without = steps((1.0, 0.0))
    assert_allclose(steps((1.0, 0.0), a1=0), without)
    assert_allclose(steps((1.0, 0.0), a1=[5, 2]), without + 2)
    steps((1.0, 0.1))


def test_a_state_outside_the_signal_is_warned_of():
    smoothed = ssm.smooth(SLOPE, Y)
    with pytest.warns(UserWarning, match=r"\.state\.mean\[:, 1\]"):
        smoothed.component("slope")
    assert_allclose(smoothed.component(["level", "slope"]).mean, smoothed.signal.mean)
    for model in (SLOPE, SLOPE.state_space(Y)):
        with pytest.warns(UserWarning, match="'slope' never enters the signal"):
            ssm.forecast(model, Y, 2, components="slope", target="signal")


def test_names_stay_text_in_a_legend():
    pytest.importorskip("matplotlib").use("agg")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    names = ["_hidden", "cost_$ per_$"]
    model = ssm.StateSpace(Z=np.ones((1, 2)), T=np.eye(2), Q=np.eye(2), H=0, state_names=names)
    figure = ssm.variance_decomposition(model, Y.rename("a_$ b_$"), 3).plot()
    figure.canvas.draw()
    assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()] == names
    pyplot.close(figure)
