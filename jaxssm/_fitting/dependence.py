"""Find out, while a derivative is traced, which arrays it can reach."""

import jax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree


def note_dependence(arrays: dict[str, Array], differentiated: set[str]) -> dict[str, Array]:
    """Return the arrays, and add the names of those that have a tangent to `differentiated`."""

    @jax.custom_jvp
    def identity(arrays: dict[str, Array]) -> dict[str, Array]:
        return arrays

    def rule(primals: PyTree, tangents: PyTree) -> PyTree:
        differentiated.update(
            name for name, x in tangents[0].items() if not isinstance(x, SymbolicZero)
        )
        return primals[0], tangents[0]

    identity.defjvp(rule, symbolic_zeros=True)
    return identity(arrays)
