"""Fit every series of a batch. `fit_many` and the backtests share this."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import NamedTuple, cast

import equinox as eqx
import jax
import numpy as np

from .._base.status import Status
from .._fitting.estimation import search_work
from .._fitting.objective import Objective
from .._fitting.optimum import Optimum, SearchOptions
from .._inference.engines import Differenced, Engine, Sequential
from .._inference.footprint import Storage, check_footprint, peak_bytes
from .._inference.routes import Execution, choose_execution
from .._jax.control import in_any_mode
from .._model.assembly import AssembledModel, assemble
from .._model.sizes import measure
from .chunks import Schedule, in_chunks, map_series, store
from .per_series import OneSeries, can_be_differenced, fit_series, objective_for


class BatchProblem(NamedTuple):
    """A batch to be fitted. It is plain data.

    Attributes:
        objective: What all series share. Its own y is None.
        series: What belongs to each, with a leading axis.
        options: How each is searched.
    """

    objective: Objective
    series: OneSeries
    options: SearchOptions

    def objective_of(self, i: int) -> Objective:
        """Return the whole objective of one series."""
        return objective_for(self.objective, jax.tree.map(lambda x: x[i], self.series))

    @property
    def longest(self) -> Objective:
        """The objective of the longest series, which stands for all where only shapes matter."""
        return self.objective_of(int(np.argmax(self.series.length)))

    def shapes(self) -> AssembledModel:
        """Find the shapes of an assembled model of the batch, without compiling."""
        objective = self.longest
        example = objective.unknowns.example(len(objective.y))
        return eqx.filter_eval_shape(in_any_mode(assemble), example, objective.y)

    def check_memory(self, verb: str, storage: Storage, steps: int = 0) -> None:
        """Raise `MemoryError` if a verb cannot run on one series with this many steps after it."""
        objective = self.longest
        sizes = measure(objective.unknowns.example(len(objective.y)), objective.y)
        check_footprint(verb, sizes._replace(n=sizes.n + steps), storage)

    def bytes_per_series(self) -> int:
        """Estimate the memory that one fit takes, or anything that is derived from it."""
        return peak_bytes(self.shapes(), self.objective.method.draws)


def batch_execution(verb: str, problem: BatchProblem) -> Execution:
    """Choose how each series of a batch runs. It is always within a specialised program."""
    work = search_work(verb, problem.longest, problem.options)
    return choose_execution(work._replace(evaluations=0, paddable=False, final_data=False))


def engine_for_batch(verb: str, problem: BatchProblem, schedule: Schedule) -> Engine:
    """Choose one engine for all series. An ARIMA batch compiles both only if it needs both."""
    engine = batch_execution(verb, problem).engine
    if not isinstance(engine, Differenced) or not problem.objective.unknowns.has_fixed_inputs:
        return engine
    quiet = dataclasses.replace(schedule, progress=False)
    allowed = map_series(can_be_differenced, (problem.objective,), (problem.series,), quiet)
    if allowed.all():
        return Differenced(checked=True)
    # Under `vmap`, every series would take both ways.
    return engine if allowed.any() and not schedule.vectorised else Sequential()


def fit_each(
    problem: BatchProblem,
    engine: Engine,
    schedule: Schedule,
    on_chunk: Callable[[Optimum, slice], object] | None = None,
) -> tuple[Optimum, bool]:
    """Fit each series on its own. Return the optima, and whether Ctrl-C cut the batch short."""
    total = len(problem.series.length)
    shared = problem.objective, engine, problem.options
    optima: Optimum | None = None
    done = 0
    with contextlib.closing(in_chunks(fit_series, shared, (problem.series,), schedule)) as chunks:
        try:
            for rows, chunk_optima in chunks:
                optima = store(optima, rows, chunk_optima, total)
                done = rows.stop
                if on_chunk is not None:
                    on_chunk(chunk_optima, rows)
        except KeyboardInterrupt:
            if optima is None:
                raise
            np.asarray(optima.status)[done:] = Status.NOT_RUN
    return cast(Optimum, optima), done < total
