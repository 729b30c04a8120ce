"""Test that a constructor names the argument that is wrong, and why."""

import numpy as np
import pandas as pd
import pytest

from jaxssm import (
    ARIMA,
    VAR,
    Custom,
    Cycle,
    Factors,
    Free,
    FreeCovariance,
    Model,
    Regression,
    Seasonal,
    Trend,
)

X = np.arange(4.0)
MONDAYS = pd.DataFrame({"day": ["Mon"] * 4, "shop": 7, "x": X})

BAD_VALUES = [
    (lambda: ARIMA(ar=FreeCovariance()), "ARIMA's ar is not a variance"),
    (lambda: ARIMA((0, 0, 1), ma=FreeCovariance()), "ARIMA's ma is not a variance"),
    (lambda: Free() / 0, "divided by 0"),
    (lambda: FreeCovariance() / np.float32(0), "divided by 0"),
    (lambda: Regression("a", []), "data is empty"),
    (lambda: Regression([]), "x is empty"),
    (lambda: Regression(np.zeros((0, 2))), "x is empty"),
    (lambda: VAR(1, 1.5, 1, P1="stationary"), "not stationary"),
    (lambda: Factors(1, coefficients=1.5, P1="stationary"), "not stationary"),
    (lambda: Seasonal("monthly"), "period must be a number"),
    (lambda: Trend(damping=[]), "damping must be a number, or one for each series"),
    (lambda: Cycle(np.full((2, 2), 5)), "period must be a number, or one for each series"),
    (lambda: ARIMA(ar=[Free(), np.nan]), "ar must be finite"),
    (lambda: Trend(2, a1=[Free(), np.inf]), "a1 must be finite"),
    (lambda: Trend(damping=[Free(), 2]), "between 0 and 1"),
    (lambda: Cycle([Free(), 1]), "at least 2"),
    (lambda: Custom([1, 0], [[Free(), None], [0, 1]]), "T must be finite"),
    (lambda: Model(Trend() + Regression("day", MONDAYS)), "no column for day, because a factor"),
    (lambda: Model(Trend() + Regression("C(shop)", MONDAYS)), r"C\(shop\), because a factor"),
    (lambda: Model(Trend() + Regression("1", MONDAYS)), "only an intercept"),
]
BAD_TYPES = [
    (lambda: Trend(name=["a", "b"]), "name must be one string"),
    (lambda: Trend(common="False"), "common must be True or False"),
    (lambda: ARIMA(stationary="no"), "stationary must be True or False"),
    (lambda: Factors(1, 1, None, [0.5]), "stationary must be True or False"),
    (lambda: Regression(X, profile=[True, False]), "profile must be True or False"),
    (lambda: Free(shared="x"), "shared must be True or False"),
    (lambda: Cycle([{"a": Free()}]), "only numbers"),
    (lambda: Custom(1, 1, state_names=1), "state_names must be a list"),
]


@pytest.mark.parametrize(("call", "message"), BAD_VALUES)
def test_bad_value(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(("call", "message"), BAD_TYPES)
def test_bad_type(call, message):
    with pytest.raises(TypeError, match=message):
        call()


@pytest.mark.parametrize("diffuse", [True, 1, np.True_])
def test_any_true_diffuse_allows_an_explosive_process(diffuse):
    assert VAR(1, 1.5, 1, diffuse=diffuse).diffuse is True
    assert ARIMA(ar=1.5, diffuse=diffuse).diffuse is True


def test_a_categorical_gives_columns_for_levels_that_the_rows_lack():
    data = MONDAYS.assign(day=pd.Categorical(MONDAYS["day"], ["Mon", "Tue", "Wed"]))
    assert Model(Trend() + Regression("day", data)).components[1].x.shape == (4, 2)


def test_a_formula_that_loses_its_intercept_keeps_the_labels_of_its_variances():
    regression = Regression("x", MONDAYS, variance=pd.Series([1.0, 2.0], index=["b", "a"]))
    assert Model(Trend() + regression).components[1]._labels["orders"] == (("b", "a"),)
