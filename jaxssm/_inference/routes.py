"""Choose how a call runs. Every verb and every fit asks `choose_execution`.

The *general* route pads the model to a size class, whose programs serve many models and are kept
on disk. The *specialised* route compiles a program for the exact structure and shapes. That takes
seconds in each process, and then runs far faster.
"""

import contextlib
import contextvars
import functools
import logging
from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeAlias

import jax
from jaxtyping import PyTree

from .._base.labels import choose
from .._jax.meshes import explicit_mesh
from .._jax.tracing import is_eager
from .._jax.trees import Tensor, is_traced
from .._model.forms import Form
from .._model.sizes import ModelSizes, measure
from .approximations import Method
from .costs import (
    DISPATCH_SECONDS,
    UNOPTIMISED_SLOWDOWN,
    general_seconds,
    is_worth_optimising,
    specialised_seconds,
)
from .engines import Differenced, Engine, Panel, Sequential, choose_engine
from .footprint import Storage, check_footprint
from .padding import state_class
from .repetitions import COMPILE_SECONDS, has_paid, record_call, signature_of

Route: TypeAlias = Literal["general", "specialised"]

# A search that may take longer runs on the host, where Ctrl-C can stop it.
_LONG_SECONDS = 2.0
# For a search that is briefer, optimising its specialised program would cost more than it saves.
_BRIEF_SECONDS = 0.1

_logger = logging.getLogger("jaxssm")
_requested: contextvars.ContextVar[Route | None] = contextvars.ContextVar("route", default=None)


@contextlib.contextmanager
def route(name: Route) -> Iterator[None]:
    """Override the choice of route for the calls within a `with` block, in this thread.

    Both routes give the same results up to rounding. Each choice and its reason go to the logger
    `jaxssm` at the level DEBUG.

    Args:
        name: `"specialised"` compiles for the exact model and shapes at the first call, which suits
            a long loop. `"general"` keeps to the programs of a size class, wherever a call can
            take them.

    Example:
        ```python
        with ssm.route("specialised"):
            fits = [ssm.fit(model, y) for y in series]
        ```
    """
    choose("route", name, ("general", "specialised"))
    token = _requested.set(name)
    try:
        yield
    finally:
        _requested.reset(token)


class Work(NamedTuple):
    """What `choose_execution` must know of a call.

    Attributes:
        verb: What to call it in the log, and while somebody waits.
        model: A bound model without unknowns. For a fit, it has stand-ins for them.
        y: The data.
        method: How a posterior or a likelihood is computed.
        posteriors: How many of those the call computes, or for a search one evaluation does.
        evaluations: Roughly how many evaluations it takes if it is a search, and otherwise 0.
        paddable: Whether it has a form for the general route.
        separable: Whether its result can be joined from those of single series.
        final_data: As in `choose_engine`.
        watched: Whether the user asked to see the progress of a search.
        arguments: All else that its program depends on, by which repeated calls are recognised.
        storage: What it stores, by which a call that cannot fit in memory is refused.
    """

    verb: str
    model: Form
    y: Tensor
    method: Method
    posteriors: float = 1
    evaluations: int = 0
    paddable: bool = True
    separable: bool = False
    final_data: bool = True
    watched: bool = False
    arguments: PyTree = None
    storage: Storage = Storage()

    @property
    def passes(self) -> float:
        """Roughly how many passes of the filter and smoother the whole call takes."""
        return max(self.evaluations, 1) * self.posteriors * self.method.passes


class Execution(NamedTuple):
    """How a call runs.

    Attributes:
        reason: Why, for the log.
        engine: What does the work of the filter.
        padded: Whether the call takes the general route.
        on_host: Whether a search is a Python loop that calls a program for each evaluation.
            Otherwise the whole search is one program.
        optimise: Whether the compiler takes the time to optimise.
    """

    reason: str
    engine: Engine
    padded: bool = False
    on_host: bool = False
    optimise: bool = True


def choose_execution(work: Work) -> Execution:
    """Choose how a call runs, and log the choice. Raise `MemoryError` if it is too large to run."""
    engine = choose_engine(
        work.model,
        work.y,
        separable=work.separable and not work.method.draws,
        final_data=work.final_data,
    )
    sizes = measure(work.model, work.y)
    if isinstance(engine, Panel):
        check_footprint(work.verb, measure(work.model, work.y, by_member=True), work.storage)
    elif _needs_filter(work, engine):
        check_footprint(work.verb, sizes, work.storage)
    execution = _choose(work, engine, sizes)
    _logger.debug(
        "%s takes the %s route with the %s engine%s, because %s",
        work.verb,
        "general" if execution.padded else "specialised",
        type(execution.engine).__name__,
        ", and searches on the host" if execution.on_host else "",
        execution.reason,
    )
    return execution


def _needs_filter(work: Work, engine: Engine) -> bool:
    """Return whether a call assembles the system, as all do but a likelihood by differences."""
    if not isinstance(engine, Differenced) or work.storage.filter != "likelihood":
        return True
    # A batch has yet to look at its data. Under a transformation, the filter is compiled too.
    return bool(work.method.marginal) or (work.final_data and not engine.checked)


def _choose(work: Work, engine: Engine, sizes: ModelSizes) -> Execution:
    inputs = work.verb, work.model, work.y, work.method, work.arguments
    if not is_eager() or is_traced(inputs) or explicit_mesh(inputs, True) is not None:
        return Execution("it is inside a JAX transformation or a mesh", engine)

    n = sizes.n
    p = sizes.p
    m = sizes.m
    seconds = work.passes * specialised_seconds(n, p, engine.step_size(m, p))
    is_search = work.evaluations > 0
    is_long = is_search and (work.watched or seconds > _LONG_SECONDS)
    specialised = functools.partial(Execution, engine=engine, on_host=is_long)
    if _requested.get() == "specialised":
        return specialised("route() asks for it")

    signature = signature_of(inputs)
    if signature is None or not _is_on_one_cpu(inputs):
        return specialised("the general route serves only plain arrays and settings on one CPU")
    if has_paid(signature) and _requested.get() is None:
        return specialised("it has been repeated often enough to pay for compiling")

    width = state_class(n, p, m)
    if not work.paddable:
        obstacle = "it has no form for the general route"
    elif isinstance(engine, Panel):
        obstacle = "the model is a panel"
    elif width is None:
        obstacle = f"no size class holds {m} states and {n} time points"
    else:
        general = functools.partial(
            Execution,
            engine=Sequential(),
            padded=True,
            on_host=is_search,
            optimise=is_worth_optimising(work.passes, n, p, width),
        )
        if _requested.get() == "general":
            return general("route() asks for it")
        lost = work.passes * general_seconds(n, p, width) - seconds
        if lost < COMPILE_SECONDS:
            record_call(signature, lost)
            return general("compiling for this model would not pay yet")
        obstacle = "the general route would take longer than compiling"

    if is_long or not is_search:
        return specialised(obstacle)
    # A search on the host compiles less, and loses a little at each evaluation.
    optimise = seconds > _BRIEF_SECONDS
    slower_by = 0 if optimise else (UNOPTIMISED_SLOWDOWN - 1) * seconds
    record_call(signature, work.evaluations * DISPATCH_SECONDS + slower_by)
    return Execution(obstacle, engine, on_host=True, optimise=optimise)


def _is_on_one_cpu(inputs: PyTree) -> bool:
    """Return whether the call runs on the first CPU, and in none of JAX's debugging modes."""
    modes = "jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_default_device"
    if any(getattr(jax.config, mode) for mode in modes):
        return False
    if jax.default_backend() != "cpu" or not jax.sharding.get_abstract_mesh().empty:
        return False
    first = {jax.local_devices()[0]}
    return all(x.devices() == first for x in jax.tree.leaves(inputs) if isinstance(x, jax.Array))
