"""The search is one flat loop, which a batch can step through without waiting."""

import jax
import numpy as np
from jax.extend import core

import jaxssm as ssm


def loops(jaxpr):
    """The equations of the outermost loops whose length depends on the data."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "while":
            yield equation
        else:
            for inner in core.jaxprs_in_params(equation.params):
                yield from loops(inner)


def test_a_whole_fit_is_one_loop_with_no_other_inside():
    model = ssm.Model(ssm.Trend(2) + ssm.Seasonal(4))
    traced = jax.make_jaxpr(lambda y: ssm.fit(model, y, starts=3).loglik)(np.ones(30))
    (search,) = loops(traced.jaxpr)
    assert not list(loops(search.params["body_jaxpr"].jaxpr))
