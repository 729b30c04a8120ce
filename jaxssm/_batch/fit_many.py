"""Fit one model to every series of a batch."""

from collections.abc import Callable, Sequence
from typing import cast

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._base.labels import choose
from .._base.status import Status
from .._fitting.arguments import example_model, make_objective, read_search_options
from .._fitting.estimation import with_probed_scales
from .._fitting.fit import warn_of_batch
from .._fitting.objective import Objective, Penalty
from .._fitting.optimum import Optimum, SearchOptions
from .._fitting.search.optimizers import Optimizer
from .._inputs.data_labels import DataLabels
from .._jax.trees import replace
from .._model.alignment import align
from .._model.binding import BoundModel, strip
from .._model.from_function import Build
from .._model.models import AnyModel
from .._model.parameters.table import find_parameters
from .._model.patches import Patch, placeholders
from .._model.validation import warn_of_precision
from .._unknowns.free import is_unknown
from .._verbs.options import read_method
from .._verbs.result import warn_of_weights
from .chunks import make_schedule
from .fits import Fits
from .per_series import OneSeries
from .pooling import fit_pooled
from .reading import Batch, Each, Many, read_batch, read_each, warn_of_sharing, warn_of_steps
from .runner import BatchProblem, batch_execution, engine_for_batch, fit_each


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
    example = example_model(model, init)
    try:
        bound, inputs = _bind_batch(example, batch, each)
    except ValueError as error:
        if not _seems_stacked(example):
            raise
        raise ValueError(
            "model seems to be the .model of a batch, which stacks the fitted models of all its "
            "series. Pass the model that the batch was fitted with, or fits[i].model to use one "
            f"series' estimates for all. As a single model it fails: {error}"
        ) from None
    method, key = read_method(
        bound.model,
        draws=draws,
        key=key,
        antithetic=antithetic,
        information=information,
        marginal=marginal,
    )
    objective = make_objective(model, bound, method, key, init=init, penalty=penalty)
    options = read_search_options(objective, starts, max_steps, optimizer)
    pooled = [pooled] if isinstance(pooled, str) else list(pooled)
    if bound.p == 1:
        warn_of_sharing(find_parameters(bound.source, 1, bound.labels.series), pooled)
    if pooled:
        objective = _with_pooled(objective, pooled, batch, options)

    series = OneSeries(batch.values, batch.lengths, inputs)
    problem = _with_probed_scales(BatchProblem(replace(objective, y=None), series, options))
    schedule = make_schedule(
        len(batch.values),
        problem.bytes_per_series,
        chunk_size=chunk_size,
        mesh=mesh,
        progress=progress,
    )
    engine = engine_for_batch("fit_many", problem, schedule)

    def fits_of(optima: Optimum, rows: slice) -> Fits:
        some = problem._replace(series=jax.tree.map(lambda x: x[rows], series))
        return Fits(cast(AnyModel, bound.source), batch.rows(rows), some, optima, schedule)

    def report(optima: Optimum, rows: slice) -> None:
        if on_chunk is not None:
            on_chunk(fits_of(optima, rows))

    if pooled:
        optima, interrupted = fit_pooled(problem, engine, schedule)
        report(optima, slice(None))
    else:
        optima, interrupted = fit_each(problem, engine, schedule, report)
    ids = batch.ids or range(len(batch.values))
    opening = "The batch was interrupted. " if interrupted else ""
    warn_of_batch(optima, objective, batch.values, ids, bound.labels.series, opening)
    warn_of_weights(optima.ess[optima.status == Status.OK], method.draws)
    return fits_of(optima, slice(None))


def _bind_batch(
    model: AnyModel, batch: Batch, each: Each
) -> tuple[BoundModel, dict[int, Patch] | None]:
    """Bind a model to the shape that all series are padded to, and read their own inputs."""
    warn_of_precision((model, batch.values))
    n = batch.values.shape[1]
    first = batch.labels[0]
    p = first.width
    labels = DataLabels(width=p, series=first.series)
    inputs = read_each(model, batch, each, p)
    source = align(placeholders(model, p, inputs or {}, first.series), n, p, labels)
    stripped = strip(source, p, first.series)
    return BoundModel(model=stripped, y=batch.values[0], labels=labels, source=source), inputs


def _seems_stacked(model: AnyModel) -> bool:
    """Return whether a model has no unknowns, and all its arrays have one leading axis."""
    leaves = jax.tree.leaves(model, is_leaf=is_unknown)
    leading_axes = {() if is_unknown(leaf) else np.shape(leaf)[:1] for leaf in leaves}
    return len(leading_axes) == 1 and leading_axes != {()}


def _with_pooled(
    objective: Objective, pooled: Sequence[str], batch: Batch, options: SearchOptions
) -> Objective:
    """Check the names of the pooled parameters, and mark them in the objective."""
    names = objective.unknowns.names
    for name in pooled:
        choose("pooled parameter", name, names)
    warn_of_steps(batch, pooled)
    if options.optimizer is not None:
        raise ValueError("A pooled fit uses BFGS, and takes no optimizer.")
    flags = tuple(name in pooled for name in names)
    return replace(objective, unknowns=replace(objective.unknowns, pooled=flags))


def _with_probed_scales(problem: BatchProblem) -> BatchProblem:
    """Where the starts leave the scales in doubt, give all series those of the longest."""
    if problem.objective.unknowns.starts_show_scales():
        return problem
    probed = with_probed_scales(problem.longest, batch_execution("fit_many", problem))
    return problem._replace(objective=problem.objective.with_scales(probed.unknowns.scales))
