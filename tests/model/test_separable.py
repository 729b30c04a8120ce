"""Test which components can be split by series, from their arrays or from their shapes alone."""

import jax
import numpy as np
import pytest

from jaxssm import ARIMA, VAR, Custom, Cycle, Regression, Trend
from jaxssm._model.separable import is_separable

WIDTH = 3
X = np.ones((10, 2))
CASES = {
    "one variance for all": (Trend(2, variance=1), True),
    "a variance for each series": (Trend(variance=np.ones(WIDTH)), True),
    "variances over time": (Trend(variance=np.ones((10, WIDTH, 1))), True),
    "a covariance across series": (Trend(variance=np.eye(WIDTH)), False),
    "a prior for one set of states": (Trend(2, variance=1, P1=np.eye(2)), True),
    "a prior for all states": (Trend(2, variance=1, P1=np.eye(2 * WIDTH)), False),
    "periods by series": (Cycle([4, 5, 6], 0.5, variance=1, a1=np.zeros(2)), True),
    "coefficients by series": (ARIMA(ar=[[0.1], [0.2], [0.3]], variance=1, a1=[0, 0]), False),
    "common regressors": (Regression(X, common=True, prior_cov=np.eye(2)), True),
    "designs of two widths": (Regression([X, X, X[:, :1]]), False),
    "common loadings": (Custom(Z=np.ones((WIDTH, 1)), T=1, Q=1, common=True), False),
    "a joint block": (VAR(coefficients=np.eye(WIDTH)[None] / 2, variance=np.eye(WIDTH)), False),
}


@pytest.mark.parametrize(("component", "expected"), CASES.values(), ids=CASES)
def test_shapes_alone_decide_whether_a_component_is_separable(component, expected):
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), component)
    assert is_separable(component, WIDTH) == expected
    assert is_separable(shapes, WIDTH) == expected
