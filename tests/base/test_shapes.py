"""The suite checks the shapes in annotations, and would pass in silence if that check were off."""

import jax.numpy as jnp
import pytest
from jaxtyping import TypeCheckError

from jaxssm._base.linalg import matvec


def test_the_shapes_in_annotations_are_checked():
    with pytest.raises(TypeCheckError):
        matvec(jnp.ones((2, 3)), jnp.ones(1))
