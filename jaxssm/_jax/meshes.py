"""Run our programs under a user's mesh whose axes are explicit.

Under such a mesh every operation must be able to name the sharding of its result. The Kalman core
does not, so it runs with the axes made automatic.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh
from jaxtyping import PyTree

from .trees import is_traced


def explicit_mesh(arguments: PyTree, eager: bool) -> AbstractMesh | None:
    """Return the mesh that is set, or under `jit` that of the arguments, if it is explicit."""
    current = jax.sharding.get_abstract_mesh()
    if eager or not current.empty:
        return current if current.explicit_axes else None
    meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arguments) if is_traced(x)]
    explicit = [mesh for mesh in meshes if mesh.explicit_axes]
    return explicit[0] if explicit and _is_under_jit() else None


def _is_under_jit() -> bool:
    """Return whether JAX is tracing constants too, as `jit` does and `vmap` and `grad` do not."""
    return is_traced(jnp.zeros(()))


def with_automatic_axes(
    function: Callable[..., PyTree], arguments: PyTree, mesh: AbstractMesh
) -> PyTree:
    """Call a function, and leave the sharding of all that it computes to the compiler."""
    arrays, static_arguments = eqx.partition(arguments, eqx.is_array)
    static_results = []

    def of_arrays(arrays: PyTree) -> PyTree:
        result = function(*eqx.combine(arrays, static_arguments))
        array_result, static_result = eqx.partition(result, eqx.is_array)
        static_results.append(static_result)
        return array_result

    def on_the_mesh(x: PyTree) -> PyTree:
        # Under `vmap`, JAX cannot return a gradient to an array whose type has no mesh. Any
        # operation gives it the current one.
        return x * 1 if is_traced(x) and eqx.is_inexact_array(x) else x

    with jax.sharding.use_abstract_mesh(mesh):
        automatic = jax.sharding.auto_axes(of_arrays, axes=mesh.explicit_axes, out_sharding=jax.P())
        array_result = automatic(jax.tree.map(on_the_mesh, arrays))
    return eqx.combine(array_result, static_results[0])
