"""Control how the tests' programs are compiled."""

import contextlib

import jax


@contextlib.contextmanager
def without_optimisation(wanted=True):
    """Have JAX compile in half the time, for tests whose data are tiny."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", wanted)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)
