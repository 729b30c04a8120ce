"""Loops that are compiled as one kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import central

import jaxssm as ssm
from jaxssm import Gaussian, Model, Seasonal
from jaxssm._jax import kernel

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.mark.parametrize(
    ("n", "p", "period", "prior"),
    [(5000, 1, 2, None), (5000, 1, 3, 1.0), (150, 1, 100, None), (3, 4200, 2, None)],
)
@pytest.mark.slow
def test_long_large_and_wide_models_compile_inside_a_users_jit(n, p, period, prior):
    y = np.random.default_rng(0).normal(size=(n, p))

    def function(v):
        return ssm.loglik(Model(Seasonal(period, v, P1=prior, common=True), Gaussian(v)), y)

    both = jax.jit(jax.value_and_grad(function))
    assert_allclose(both(1.0)[1], central(lambda v: both(v)[0], 1.0, 1.0, 1e-3), rtol=1e-6)


def test_a_kernel_may_ignore_an_argument_or_be_given_constants():
    def function(x):
        zeros = jnp.zeros(3)

        def step(carry, _):
            return carry + zeros + x[:0].sum(), None

        loops = [lambda n=n: jax.lax.scan(step, x, length=n) for n in (0, 1, 5, 5)]
        return list(map(kernel.fused, loops))

    for result, _ in jax.jit(function)(np.ones(3)):
        assert_allclose(result, 1)


def test_a_fused_derivative_leaves_the_same_function_open_to_reverse_mode():
    @jax.jit
    def power(x):
        return kernel.fused(lambda: jax.lax.scan(lambda c, _: (c * x, None), x, length=2)[0])

    x = jnp.array(2.0)
    assert kernel.fused_jvp(power, x, jnp.ones_like(x)) == 12
    transposed = jax.linear_transpose(lambda v: jax.jvp(power, (x,), (v,))[1], x)
    assert transposed(jnp.ones_like(x)) == (12,)
