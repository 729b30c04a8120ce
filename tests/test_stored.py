"""Files written by each release, which every later one must open."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxssm as ssm
from jaxssm import Free

FOLDER = Path(__file__).with_name("stored")
X = np.sin(np.arange(12.0))
Y = 1 + np.arange(60).reshape(12, 5) % 7
PARAMS = {
    "level.variance": 0.11,
    "slope.variance": 0.012,
    "trend.damping": 0.9,
    "seasonal.variance": 0.013,
    "cycle.period": 5.5,
    "cycle.variance": 0.014,
    "arima.ar": [0.3],
    "arima.ma": [0.2],
    "arima.variance": 0.015,
    "regression.prior_cov": 0.5,
    "noise.variance": 0.016,
    "custom.T[0,0]": 0.4,
    "observation_0.variance": 1.7,
    "observation_3.shape": 6.0,
    "observation_4.dispersion": 8.0,
}


def unknown():
    components = (
        ssm.Trend(2, damping=Free(), common=True)
        + ssm.Seasonal(3, series=0)
        + ssm.Cycle(Free(), 0.8, series=1)
        + ssm.ARIMA((1, 0, 1), series=2)
        + ssm.Regression({"x": X}, prior_cov=Free(), series=3)
        + ssm.Noise(series=4)
        + ssm.Custom(Z=1, T=[[Free()]], Q=0.1, P1=1, common=True)
    )
    families = [
        ssm.Gaussian(),
        ssm.Poisson(2),
        ssm.Binomial(9),
        ssm.Gamma(),
        ssm.NegativeBinomial(),
    ]
    return ssm.Model(components, families)


def by_matrices():
    return ssm.StateSpace(Z=[1, 2], T=np.eye(2) / 2, Q=[3, 4], H=5, a1=6, P1=7, c=[8, 9], d=10)


def assert_same(found, expected):
    assert repr(found) == repr(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b)


@pytest.mark.quick
def test_stored_models_open(unoptimised):
    model = unknown().with_params(PARAMS)
    assert_same(unknown().with_params(json.loads((FOLDER / "params.json").read_text())), model)
    like = jax.tree.map(lambda x: 0 * x, (model, by_matrices()))
    assert_same(eqx.tree_deserialise_leaves(FOLDER / "models.eqx", like), (model, by_matrices()))
    pickled = pickle.loads((FOLDER / "models.pickle").read_bytes())
    assert_same(pickled, (model, by_matrices(), unknown()))
    assert ssm.loglik(pickled[0], Y) == ssm.loglik(model, Y)


def with_every_class():
    """What `models.pickle` leaves out: a formula, dates, a sum, and the remaining unknowns."""
    table = pd.DataFrame(
        {"x": X, "day": list("abc") * 4}, pd.period_range("2001", periods=12, freq="M")
    )
    parts = ssm.Regression("x + day", table) + ssm.Cycle([4, 5], 0.5, 1)
    Q = ssm.FreeCovariance(1, name="Q")
    return parts, ssm.StateSpace(Z=np.eye(2), T=[[Free(), 0], [0, 0]], Q=Q, H=0, P1="stationary")


def test_a_new_process_opens_a_pickle_without_importing_the_package():
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))[0])"
    shown = subprocess.check_output(
        [sys.executable, "-c", code, FOLDER / "parts.pickle"], text=True
    )
    assert shown.strip() == repr(with_every_class()[0])


def test_a_stored_formula_keeps_its_dates_and_its_coding():
    stored, fresh = pickle.loads((FOLDER / "parts.pickle").read_bytes()), with_every_class()
    assert_same(stored, fresh)
    y = pd.DataFrame(Y[2:, :2], pd.period_range("2001-03", periods=10, freq="M"))
    found, expected = (
        ssm.forecast(ssm.Model(parts, ssm.Gaussian(1)), y, 1, future={"x": 2, "day": "b"}).mean
        for parts, _ in (stored, fresh)
    )
    assert_allclose(found, expected)


def with_later_fields():
    """What the first release lacks: scaled unknowns, a profile, and a variance over time."""
    g, dates = Free(name="g"), pd.period_range("2001", periods=12, freq="M")
    parts = ssm.Trend(2, (pd.Series(1 + X**2, dates), g / 4)) + ssm.Regression(X, profile=True)
    return ssm.Model(parts, ssm.Gaussian(1 - g))


def test_models_of_the_second_format_open(unoptimised):
    stored = pickle.loads((FOLDER / "models-2.pickle").read_bytes())
    assert_same(stored, (unknown(), by_matrices(), *with_every_class(), with_later_fields()))
    found, expected = (x.with_params({"g": 0.3}) for x in (stored[-1], with_later_fields()))
    assert ssm.loglik(found, Y[:, 0]) == ssm.loglik(expected, Y[:, 0])


def test_stored_coordinates_keep_their_meaning(unoptimised):
    trainable = eqx.tree_deserialise_leaves(FOLDER / "trainable.eqx", ssm.Trainable(unknown(), Y))
    expected = json.loads((FOLDER / "trainable.json").read_text())
    assert list(trainable.params) == list(expected)
    for name, value in expected.items():
        assert_allclose(trainable.params[name], value, rtol=1e-12)


def test_a_first_release_model_has_the_structure_of_a_new_one():
    stored = pickle.loads((FOLDER / "models.pickle").read_bytes())[1:]
    assert jax.tree.structure(stored) == jax.tree.structure((by_matrices(), unknown()))


def with_later_classes():
    """Joint components, a transform, heavy tails and a choice of approximation."""
    joint = ssm.VAR(2, series=[0, 1]) + ssm.Factors(1, loadings=[1, 2, 3])
    families = [ssm.Gaussian(boxcox=Free()), ssm.Gaussian(1, boxcox=0), ssm.StudentT(scale=2)]
    written = ssm.StateSpace(Z=1, T=1, Q=1, family=ssm.Poisson(), approximation="ep")
    return ssm.Model(joint, families, "ep"), written


def test_later_classes_open():
    stored = pickle.loads((FOLDER / "later.pickle").read_bytes())
    assert_same(stored, with_later_classes())
    assert jax.tree.structure(stored) == jax.tree.structure(with_later_classes())
    params = json.loads((FOLDER / "later.json").read_text())
    assert "Free" not in repr(stored[0].with_params(params))
