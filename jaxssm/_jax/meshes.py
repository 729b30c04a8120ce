"""Programs beside a mesh whose axes are explicit."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh
from jaxtyping import PyTree

from .trees import is_traced


def explicit_mesh(arguments: PyTree, eager: bool) -> AbstractMesh | None:
    """The mesh that is set, or under a `jit` that of the arguments, if it is explicit."""
    meshes = [jax.sharding.get_abstract_mesh()]
    if not eager and meshes[0].empty:
        meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arguments) if is_traced(x)]
        if any(mesh.explicit_axes for mesh in meshes) and not is_traced(jnp.zeros(())):
            return None
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def with_automatic_axes(
    function: Callable[..., PyTree], arguments: PyTree, mesh: AbstractMesh
) -> PyTree:
    """Call a function, and leave the sharding of all that it computes to the compiler."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    others = []

    def inner(arrays: PyTree) -> PyTree:
        found, static = eqx.partition(function(*eqx.combine(arrays, rest)), eqx.is_array)
        others.append(static)
        return found

    def on_the_mesh(x: PyTree) -> PyTree:
        """Under `vmap`, JAX cannot return a gradient to an array whose type has no mesh."""
        return x * 1 if is_traced(x) and eqx.is_inexact_array(x) else x

    with jax.sharding.use_abstract_mesh(mesh):
        automatic = jax.sharding.auto_axes(inner, axes=mesh.explicit_axes, out_sharding=jax.P())
        found = automatic(jax.tree.map(on_the_mesh, arrays))
    return eqx.combine(found, others[0])
