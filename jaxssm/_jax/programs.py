"""Compile a function for its exact shapes and structure: the specialised route."""

import dataclasses
import functools
from collections.abc import Callable
from typing import cast

import jax
from jaxtyping import Array, PyTree

from . import loaded
from .control import Function
from .events import counts
from .meshes import explicit_mesh, with_automatic_axes
from .options import FULLY_OPTIMISED, UNOPTIMISED, Options, if_accepted, record_refusal
from .settings import settings_key
from .signatures import Skeleton, arrays_among, on_arrays, outline, skeleton_of
from .tracing import is_eager
from .trees import Tree
from .waiting import explain, waiting


@dataclasses.dataclass(eq=False, kw_only=True)
class _SpecialisedProgram(loaded.Program):
    """A `jax.jit` of its own for one signature.

    JAX keeps a function's traces and executables only as long as the function lives. So dropping
    this program frees them, with those of its derivatives and batches.
    """

    jitted: Callable[[list[Array]], tuple[list[Array], Skeleton]]

    def __call__(self, arrays: list[Array]) -> tuple[list[Array], Skeleton]:
        if not self.compilations:
            with self.lock:
                if not self.compilations:
                    explain("compiling for this model and size")
                    result = self.jitted(arrays)
                    loaded.record_compilation(self)
                    return result
        before = counts.compilations
        result = self.jitted(arrays)
        if counts.compilations > before:
            loaded.record_compilation(self)
        return result


def jit(function: Function) -> Function:
    """Make every call of `function` go through `run_specialised`."""

    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        return run_specialised(function, *arguments)

    return cast(Function, call)


def run_specialised(
    function: Callable[..., Tree], *arguments: PyTree, optimise: bool = True
) -> Tree:
    """Call `function` as one program, compiled for the structure and shapes of its arguments.

    Arrays are traced, and everything else is static. Without `optimise` the program compiles in
    about half the time, and runs about ten times slower. Inside a transformation, the options of
    the outer program apply.
    """
    eager = is_eager()
    mesh = explicit_mesh(arguments, eager)
    if mesh is not None:
        call = functools.partial(run_specialised, function, optimise=optimise)
        return with_automatic_axes(call, arguments, mesh)
    if not eager:
        return _run(function, arguments, options=None)
    wanted = FULLY_OPTIMISED if optimise else UNOPTIMISED
    options = if_accepted(wanted) if jax.default_backend() == "cpu" else None
    with waiting(""):
        try:
            return _run(function, arguments, options)
        except Exception as error:
            if not record_refusal(error, options):
                raise
        return _run(function, arguments, options=None)


def _run(
    function: Callable[..., Tree], arguments: tuple[PyTree, ...], options: Options | None
) -> Tree:
    """Call the program for these arguments, and wait for its result unless that is traced."""
    leaves, structure = jax.tree.flatten(arguments)

    def create() -> _SpecialisedProgram:
        flat_function = on_arrays(function, skeleton_of(leaves, structure))
        return _SpecialisedProgram(jitted=jax.jit(flat_function, compiler_options=options))

    chosen_options = None if options is None else tuple(options.items())
    key = ("specialised", function, chosen_options, structure, outline(leaves), settings_key())
    program = loaded.find_or_add(key, create)
    results, skeleton = program(arrays_among(leaves))
    # Waiting here lets a long run be shown as one, and raises its errors at the call.
    if results and not isinstance(results[-1], jax.core.Tracer):
        jax.block_until_ready(results[-1])
    return skeleton.fill(results)
