"""Run a function of an assembled model in the way that `choose_execution` chose.

The specialised route compiles assembling and running as one program. The general route assembles
and pads the model in a small program of its own, and then runs the program of its size class.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self, TypeAlias, runtime_checkable

import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._jax.executables import run_cached
from .._jax.programs import run_specialised
from .._jax.trees import Key, Tensor, Tree
from .._jax.waiting import waiting
from .._model.assembly import AssembledModel, Layout, Mode
from .._model.forms import Form
from .._model.lengths import in_time_class
from .approximations import Approximation, Method, ModeStart
from .engines import Engine
from .evaluation import evaluate
from .padding import Sizes, assemble_and_pad, without_padding
from .posterior import Window
from .routes import Execution, Work, choose_execution

# A function of an assembled model and further arguments. Its result is a record whose fields
# declare their axes, and which has a `status`.
ModelFunction: TypeAlias = Callable[..., Tree]


@runtime_checkable
class Paddable(Protocol):
    """An argument that has another form on the general route."""

    def padded(self, sizes: Sizes) -> Self:
        """Return the argument for a model that is padded to these sizes."""


def run(work: Work, function: ModelFunction[Tree], *arguments: PyTree) -> tuple[Tree, Layout]:
    """Return `function(assembled, *arguments)` and the layout of the states, by the best route."""
    execution = choose_execution(work._replace(arguments=arguments))
    return execute(work, execution, function, *arguments)


def execute(
    work: Work, execution: Execution, function: ModelFunction[Tree], *arguments: PyTree
) -> tuple[Tree, Layout]:
    """Do the same as `run`, in a way that has been chosen already."""
    with waiting(work.verb):
        if not execution.padded:
            return run_specialised(
                _apply, execution.engine, function, work.model, work.y, arguments
            )

        n = len(work.y)
        model, y = in_time_class(work.model, work.y)
        padded, sizes = run_cached(assemble_and_pad, model, y, np.int32(n), optimise=False)
        padded = with_mode(padded, work.method.approximation)
        for_class = padded_arguments(arguments, sizes)
        result = run_cached(function, padded, *for_class, optimise=execution.optimise)
        window = next((x.size for x in arguments if isinstance(x, Window)), n)
        return without_padding(result, sizes, n, window), sizes.layout


def padded_arguments(arguments: Sequence[PyTree], sizes: Sizes) -> list[PyTree]:
    """Return the arguments as the program of a size class takes them."""
    return [x.padded(sizes) if isinstance(x, Paddable) else x for x in arguments]


def _apply(
    engine: Engine,
    function: ModelFunction[Tree],
    model: Form,
    y: Tensor,
    arguments: tuple[PyTree, ...],
) -> tuple[Tree, Layout]:
    return engine.apply(lambda assembled: function(assembled, *arguments), model, y)


def with_mode(
    padded: AssembledModel, approximation: Approximation, start: ModeStart | None = None
) -> AssembledModel:
    """Give a padded model its mode, from one program that all the verbs of its class share."""
    fresh = approximation.fresh_start(padded.y.shape, padded.y.dtype)
    if fresh is None:
        return padded
    start_or_fresh = fresh if start is None else start
    mode = run_cached(_find_mode, Method(approximation), padded, start_or_fresh, optimise=True)
    return padded._replace(mode=mode)


def _find_mode(method: Method, assembled: AssembledModel, start: ModeStart) -> Mode:
    return method.approximation.find_mode(assembled, start)


class Loglik(NamedTuple):
    """What the verb `loglik` needs of an `Evaluation`. The compiler drops the rest."""

    value: Float[Array, ""]
    ess: Float[Array, ""]
    status: Int[Array, ""]


def run_loglik(work: Work, key: Key) -> Loglik:
    """Compute a log-likelihood by the best route. An engine may have a way of its own to it."""
    execution = choose_execution(work._replace(arguments=key))
    if execution.padded:
        return execute(work, execution, _loglik_of_padded, work.method, key)[0]
    with waiting(work.verb):
        return run_specialised(_loglik, execution.engine, work.model, work.y, work.method, key)


def _loglik_of_padded(assembled: AssembledModel, method: Method, key: Key) -> Loglik:
    evaluation = evaluate(assembled, method, key)
    return Loglik(evaluation.value, evaluation.ess, evaluation.status)


def _loglik(engine: Engine, model: Form, y: Tensor, method: Method, key: Key) -> Loglik:
    evaluation = engine.loglik(model, y, method, key)
    return Loglik(evaluation.value, evaluation.ess, evaluation.status)
