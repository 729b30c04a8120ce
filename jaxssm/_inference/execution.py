"""Run a function of a bound model, by the route that suits the work.

The specialised route compiles resolving and running as one program. The general route resolves
and pads the model in a small program of its own, and runs the program of its size class.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import PyTree

from .._jax.executables import run_cached
from .._jax.programs import jit
from .._jax.trees import Tensor
from .._jax.waiting import waiting
from .._model.assembly import AssembledModel, Layout
from .._model.binding import BoundModel
from .._model.forms import Form
from .._model.specialising import specialised
from .evaluation import with_mode
from .padding import Sizes, assemble_and_pad, in_time_class, trimmed
from .panels import Places, is_panel, over_members
from .routes import Account

_REPEATS, _FEW_PASSES = 30, 5

Join: TypeAlias = Callable[[PyTree, Places], PyTree]


class Job(NamedTuple):
    """A function of a resolved model, and what the general route must know of it.

    Attributes:
        title: What to call it while somebody waits.
        axes: The padded axes of its result, as in `trimmed`.
        rows: The length of the result's time axis, if it is not that of y.
        passes: Its cost, in passes over the data.
        general: The arguments for a padded model, if they differ.
        join: Makes the result for a panel from those of its members, if that can be done.
    """

    title: str
    function: Callable[..., PyTree]
    arguments: tuple[PyTree, ...] = ()
    axes: Mapping[str, str] = {}
    rows: int | None = None
    passes: float = 1
    general: Callable[[Sizes], tuple[PyTree, ...]] | None = None
    join: Join | None = None


def run(job: Job, bound: BoundModel) -> tuple[PyTree, Layout]:
    """`job.function(resolved, *job.arguments)`, and the layout of the states."""
    with waiting(job.title):
        if job.join is not None and is_panel(bound.model, bound.p):
            return _by_members(job.function, job.join, bound.model, bound.y, job.arguments)
        return if_general(job, bound) or specialised(job.function, bound, *job.arguments)


def if_general(job: Job, bound: BoundModel) -> tuple[PyTree, Layout] | None:
    """`run`, if the job should take the general route."""
    account, n = (
        Account((job.function, bound.model, bound.y, job.arguments), _REPEATS),
        len(bound.y),
    )
    if account.open:
        assembled, sizes = bound.padded() if bound.padded else _in_class(bound.model, bound.y)
        if account.affords(job.passes * sizes.seconds(n)) and assembled is not None:
            return in_general(job, assembled, sizes, n), sizes.layout
    return None


@jit
def _by_members(
    function: Callable[..., PyTree],
    join: Join,
    model: Form,
    y: Tensor,
    arguments: tuple[PyTree, ...],
) -> tuple[PyTree, Layout]:
    each, places = over_members(lambda member: function(member, *arguments), model, y)
    return join(each, places), places.layout


def _in_class(model: Form, y: Tensor) -> tuple[AssembledModel | None, Sizes]:
    """A bound model padded, unless it is too large, and its sizes."""
    return run_cached(assemble_and_pad, *in_time_class(model, y), np.int32(len(y)))


def in_general(job: Job, assembled: AssembledModel, sizes: Sizes, n: int) -> PyTree:
    """The result of a job for a padded model of n time points."""
    arguments = job.arguments if job.general is None else job.general(sizes)
    optimise = job.passes > _FEW_PASSES or not sizes.smallest
    result = run_cached(job.function, with_mode(assembled), *arguments, optimise=optimise)
    return trimmed(result, job.axes, sizes, n if job.rows is None else job.rows)
