"""`fit_many`."""

import dataclasses
import functools
from collections.abc import Callable, Generator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._base.labels import choose
from .._base.status import Status
from .._fitting.arguments import make_task, probe, read_init, read_settings
from .._fitting.estimates import flat_names
from .._fitting.fit import warn_of_failures
from .._fitting.objective import Build, Penalty
from .._fitting.optimum import Optimum
from .._fitting.search.optimizers import Optimizer
from .._fitting.units import units_for
from .._inputs.arrays import to_count
from .._inputs.data_labels import DataLabels
from .._jax.trees import replace
from .._model.alignment import align
from .._model.binding import BoundModel, strip
from .._model.models import AnyModel
from .._model.parameters.plans import find_parameters
from .._model.patches import placeholders
from .._model.validation import check_model, warn_of_precision
from .._verbs.result import warn_of_weights
from .chunks import Schedule, flat_mesh, in_chunks, store
from .fits import Fits
from .pooling import fit_one, fit_pooled, footprint, own_task, with_common
from .reading import Each, Many, read_batch, read_each, warn_of_sharing, warn_of_steps


def fit_many(
    model: AnyModel | Build,
    ys: Many,
    *,
    each: Each = None,
    pooled: str | Sequence[str] = (),
    id: str = "id",
    time: str = "time",
    value: str | Sequence[str] = "value",
    chunk_size: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    progress: bool | None = None,
    on_chunk: Callable[[Fits], object] | None = None,
    init: PyTree = None,
    draws: int = 0,
    key: PRNGKeyArray | None = None,
    optimizer: Optimizer | None = None,
    starts: int | None = None,
    max_steps: int = 1000,
    penalty: Penalty | None = None,
    marginal: bool | None = None,
    antithetic: bool = True,
    information: str = "observed",
) -> Fits:
    """Fit one model to many series, each as `fit` would.

    A series that cannot be fitted gets a status, and never affects the others. After an
    interrupt, the finished series are returned and the rest have `Status.NOT_RUN`.

    Args:
        model: As in `fit`. Its inputs are shared by all series: by date if both are indexed,
            and otherwise from the first row, with as many rows as the longest series.
        ys: `(B, n)`, `(B, n, p)`, a list or mapping of series of any lengths, or a long frame.
        each: The inputs that differ between series, named as in `forecast`'s `future`, each
            with one entry a series. They replace the model's own values. With a long frame,
            a list of its columns.
        pooled: The names of parameters that are common to all series.
        id: The column of a long frame that tells the series apart.
        time: Its column of dates or integers.
        value: Its column of observations, or a list of them.
        chunk_size: How many series a device takes at a time: by default 16 on a CPU, and on
            an accelerator as many as the batch has and its memory holds, up to 512.
        mesh: Split the batch over these devices. With several processes, each passes all the
            data and gets all the results.
        progress: Show a progress bar: by default on a terminal, for a pass over the batch that
            takes more than two seconds. A pooled fit makes many passes.
        on_chunk: Called with the fits of each chunk, in order, as they finish.
        init: As in `fit`, like the remaining arguments. Every series uses the same key.
    """
    batch, each = read_batch(ys, each, id, time, value)
    example: Any = probe(model, read_init(init)) if callable(model) else model
    check_model(example)
    warn_of_precision((example, batch.values))
    (_, n, *width), names = batch.values.shape, batch.labels[0].series
    p = width[0] if width else 1
    labels = DataLabels(width=p, series=names)
    patches = read_each(example, batch, each, p)
    source = align(placeholders(example, p, patches or {}, names), n, p, labels)
    bound = BoundModel(strip(source, p, names), batch.values[0], labels, source)
    options = draws, key, antithetic, information, marginal
    task, parameter_names = make_task(model, bound, init, penalty, options)
    settings = read_settings(task, bound, starts, max_steps, optimizer)
    size = None if chunk_size is None else to_count(chunk_size, "chunk_size", 1)
    items = {"y": batch.values, "length": batch.lengths, "patches": patches}
    longest = jax.tree.map(lambda x: x[np.argmax(batch.lengths)], items)
    task = replace(task, y=None, units=units_for(own_task(task, longest)))
    measure = functools.partial(footprint, own_task(task, longest))
    schedule = Schedule(size, flat_mesh(mesh), progress, measure)

    def result(optimum: Optimum, rows: slice) -> Fits:
        own = jax.tree.map(lambda x: x[rows], items)
        return Fits(
            source, task, optimum, batch.rows(rows), own, parameter_names, schedule, settings
        )

    pooled = [pooled] if isinstance(pooled, str) else list(pooled)
    if p == 1 and not callable(model):
        warn_of_sharing(find_parameters(source, p, names), pooled)
    if pooled:
        known = parameter_names or [name for name, _ in flat_names(None, task.init)]
        for name in pooled:
            choose("pooled parameter", name, known)
        warn_of_steps(batch, pooled)
        if optimizer is not None:
            raise ValueError("A pooled fit uses BFGS, and takes no optimizer.")
        quiet = dataclasses.replace(schedule, progress=False)
        task = with_common(task, tuple(name in pooled for name in known), items, quiet)
        optimum, interrupted = fit_pooled(task, settings, items, schedule)
        if on_chunk is not None:
            on_chunk(result(optimum, slice(None)))
    else:
        chunks = in_chunks(fit_one, (task, settings), items, schedule)
        optimum, interrupted = _collect(chunks, len(batch.values), on_chunk, result)
    warn_of_failures(optimum.status, "series", "The batch was interrupted. " * interrupted)
    warn_of_weights(optimum.ess[optimum.status == Status.OK], task.method.draws)
    return result(optimum, slice(None))


def _collect(
    chunks: Generator[tuple[slice, Optimum], None, None],
    total: int,
    on_chunk: Callable[[Fits], object] | None,
    result: Callable[[Optimum, slice], Fits],
) -> tuple[Optimum, bool]:
    whole, done = None, 0
    try:
        for rows, part in chunks:
            whole, done = store(whole, rows, part, total), rows.stop
            if on_chunk is not None:
                on_chunk(result(part, rows))
    except KeyboardInterrupt:
        if whole is None:
            raise
        whole.status[done:] = Status.NOT_RUN
    finally:
        chunks.close()
    return whole, done < total  # type: ignore[return-value]
