"""The annotations' shapes are checked in the tests, and nowhere else."""

import subprocess
import sys

import jax.numpy as jnp
import pytest
from jaxtyping import TypeCheckError

from jaxssm._base.gaussians import Normal
from jaxssm._base.linalg import matvec
from jaxssm._verbs.moments import moments


def test_a_wrong_shape_is_caught_in_an_argument_and_in_a_field():
    with pytest.raises(TypeCheckError):
        matvec(jnp.ones((2, 3)), jnp.ones(1))
    with pytest.raises(TypeCheckError):
        moments(Normal(jnp.ones((4, 2)), jnp.ones((4, 2, 2)), jnp.ones((1, 2), bool)))


def test_users_run_the_bare_functions():
    code = "from jaxssm._base.linalg import matvec; assert not hasattr(matvec, '__wrapped__')"
    subprocess.run([sys.executable, "-c", code], check=True)
