"""A list of levels gives the interval of each, on a last axis. Plots show what was asked for."""

import io

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import jaxssm as ssm
from jaxssm import Gaussian, Model, Poisson, Trend

pytestmark = pytest.mark.usefixtures("unoptimised")
LEVELS = [0.8, 0.975]
KEY = jax.random.key(0)
# Two steps and two series, so that a level could be taken for either.
Y = pd.DataFrame(np.random.default_rng(0).poisson(6, (24, 2)), columns=["a", "b"])
LEVEL = Model(Trend(variance=1.0), Gaussian(1.0))
COUNTS = Model(Trend(variance=0.01), Poisson())


def normal_ends(result):
    half = np.multiply.outer(result.std, stats.norm.ppf([0.9, 0.9875]))
    return np.asarray(result.mean)[..., None] - half, np.asarray(result.mean)[..., None] + half


def test_normal_intervals(either_route):
    ahead = ssm.forecast(LEVEL, Y, 2, level=LEVELS)
    assert ahead.lower.shape == (2, 2, 2)
    assert_allclose((ahead.lower, ahead.upper), normal_ends(ahead))
    assert_allclose(ahead.to_frame()["b", "upper_97.5"], ahead.upper[:, 1, 1])
    assert list(ahead.to_frame()["a"])[2:] == ["lower_80", "upper_80", "lower_97.5", "upper_97.5"]


def test_moments_and_traced_levels():
    state = ssm.smooth(LEVEL, Y).state
    assert_allclose(state.interval(LEVELS), normal_ends(state))
    assert_allclose(jax.jit(lambda a, b: state.interval([a, b]))(*LEVELS), normal_ends(state))
    assert state.interval([0.8])[0].shape == (24, 2, 1)
    counts = ssm.smooth(COUNTS, Y["a"])
    assert_allclose(counts.mean.interval(LEVELS), np.exp(normal_ends(counts.signal)))


@pytest.mark.slow
def test_one_step_means_of_counts_go_through_the_link():
    options = {"filtered": True, "level": LEVELS}
    signal, mean = (ssm.predict(COUNTS, Y["a"], target=x, **options) for x in ("signal", "mean"))
    assert_allclose(mean.upper[1:], np.exp(normal_ends(signal)[1][1:]))
    assert_allclose((mean.lower[0], mean.upper[0]), [[0, 0], [np.inf, np.inf]])


@pytest.mark.slow
def test_simulated_intervals_share_their_draws():
    both = ssm.forecast(COUNTS, Y["a"], 2, level=LEVELS, key=KEY, draws=0)
    for i, level in enumerate(LEVELS):
        one = ssm.forecast(COUNTS, Y["a"], 2, level=level, key=KEY, draws=0)
        assert_allclose((both.lower[:, i], both.upper[:, i]), (one.lower, one.upper))
    assert np.all(both.upper[:, 0] < both.upper[:, 1])


def test_a_backtest_scores_each_level():
    scores = ssm.backtest(LEVEL, Y, 2, level=LEVELS)
    first = ssm.forecast(LEVEL, Y[:12], 2, level=LEVELS)
    assert_allclose(scores.upper[0], first.upper)
    table = scores.to_frame()["b"].dropna()
    inside = table["actual"].between(table["lower_80"], table["upper_80"])
    assert_allclose(scores.coverage[:, 1, 0], inside.groupby("step").mean())
    curves = scores.plot().axes[3]
    assert curves.get_ylabel() == "coverage of 80% and 97.5% intervals"
    assert_allclose([line.get_ydata() for line in curves.lines[:2]], scores.coverage[:, 1].T)


def test_a_batch():
    ahead = ssm.fit_many(Model(Trend()), dict(Y.items())).forecast(2, level=LEVELS)
    assert_allclose((ahead.lower, ahead.upper), normal_ends(ahead))
    assert_allclose(ahead.to_frame()["lower_80"], ahead.lower[..., 0].ravel())


@pytest.mark.parametrize("level", [[], [[0.8, 0.9]], [80, 95], "95%"])
def test_a_bad_level_is_refused(level):
    with pytest.raises(ValueError, match="level must"):
        ssm.forecast(LEVEL, Y, 2, level=level)


def test_each_level_has_a_band():
    ahead = ssm.forecast(LEVEL, Y, 2, level=LEVELS)
    bands = ahead.plot().axes[1].collections
    assert_allclose([x.get_paths()[0].vertices[:, 1].max() for x in bands], ahead.upper[-1, 1])
    for result in (ssm.smooth(LEVEL, Y), ssm.filter(LEVEL, Y)):
        ax = result.plot(level=LEVELS).axes[0]
        assert len(ax.collections) == 2
        assert any("80% and 97.5% bands" in x for x in ax.get_legend_handles_labels()[1])
    assert (
        len(ssm.fit(Model(Trend()), Y).plot(level=LEVELS, forecast=ahead).axes[0].collections) == 4
    )
    with pytest.warns(UserWarning, match="no effect.*holds 80% and 97.5%"):
        ahead.plot(level=0.5)


def test_names_are_drawn_as_written():
    names = ["US$ as % of US$", "_net $x^$"]
    y = Y.set_axis(names, axis=1).rename_axis("$\\day$")
    for result in (ssm.smooth(LEVEL, y), ssm.forecast(LEVEL, y, 2), ssm.diagnose(LEVEL, y)):
        figure = result.plot()
        # None of the names is valid mathematics, so parsing one would raise.
        figure.savefig(io.BytesIO(), format="png")
        shown = " ".join(ax.get_ylabel() + ax.get_title("left") for ax in figure.axes)
        assert all(name in shown for name in names)


def test_a_figure_that_a_notebook_displays_is_not_left_for_pyplot_to_show(monkeypatch):
    monkeypatch.setattr(pyplot, "get_backend", lambda: "module://matplotlib_inline.backend_inline")
    figure = ssm.smooth(LEVEL, Y).plot()
    assert pyplot.fignum_exists(figure.number)
    assert figure._repr_mimebundle_(include=None, exclude=None) == {}
    assert not pyplot.get_fignums()
