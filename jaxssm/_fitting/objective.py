"""A fitting problem as a function of plain coordinates."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._base.system import System
from .._families.quadrature import Cells
from .._inference.engines import likelihood_of
from .._inference.evaluation import Evaluation, Method, no_start
from .._inference.panels import is_panel, over_members
from .._inputs.data_labels import DataLabels
from .._inputs.kinds import Names
from .._inputs.series import as_columns
from .._jax.trees import Key, Tensor, is_traced, module_of, stop_gradient
from .._model.alignment import align
from .._model.assembly import assemble, in_common_precision
from .._model.binding import strip
from .._model.forms import Form
from .._model.models import AnyModel
from .._model.parameters.factoring import surveyed, with_signs
from .._model.parameters.plans import find_parameters
from .._model.parameters.powers import Powers, neutral_families
from .._model.parameters.space import REAL, SearchSpace
from .._model.parameters.starts import shears, variants
from .._model.parameters.transforms import build_maps, scale_of
from .._model.patches import Patch, placeholders, splice
from .._model.validation import refuse_unknowns
from .._unknowns.roles import DataScale
from .poles import moves_diffuse
from .search.bfgs import Point, Search
from .search.optimizers import Optimizer, step_by_optax

# Makes a model from a pytree of numbers.
Build: TypeAlias = Callable[[PyTree], AnyModel]
# What to subtract from the log-likelihood, given the parameters.
Penalty: TypeAlias = Callable[[PyTree], ArrayLike]

# For each parameter, its start and its typical size.
Guesses: TypeAlias = list[tuple[ArrayLike, ArrayLike]]


class Pooling(eqx.Module):
    """How one series takes part in a fit in which some parameters are common to all.

    Attributes:
        common: One flag for each array of parameters. The series' search leaves those alone.
        guesses: For each common one, the start and typical size that all series use.
        start: The coordinates to start from.
        curvature: What the other series add to the Hessian.
    """

    common: tuple[bool, ...] = eqx.field(static=True)
    guesses: list[tuple[ArrayLike, ArrayLike] | None] | None = None
    start: Array | None = None
    curvature: Array | None = None


class Task(eqx.Module):
    """Everything that defines the objective of one fit.

    Attributes:
        model: A bound model with unknowns, or a function that builds a model.
        init: The argument of that function, or a start or None for each parameter.
        patches: This series' own inputs, in a batch.
        length: This series' length, in a batch that is padded.
        pooling: Its part in a pooled fit.
        units: The typical size of each number in a function's argument. By default, its start.
        names: The parameters' names, if the penalty needs them.
        gaussian: Whether all its series are.
        propagated: Whether they are approximated by expectation propagation.
        labels: Those of y, if the models that the function builds need them.
        gapless: As in `likelihood_of`.
        stepped: Whether its search called a specialised program for each evaluation.
        brief: Whether that search is so short that optimising the program would not pay.
    """

    model: Form | Build
    y: Tensor
    init: PyTree
    method: Method
    key: Key
    gaussian: bool = eqx.field(static=True)
    propagated: bool = eqx.field(static=True)
    penalty: Penalty | None = None
    patches: dict[int, Patch] | None = None
    length: Array | None = None
    pooling: Pooling | None = None
    units: Array | None = None
    names: Names = eqx.field(static=True, default=None)
    labels: DataLabels | None = eqx.field(static=True, default=None)
    gapless: bool | None = eqx.field(static=True, default=None)
    stepped: bool = eqx.field(static=True, default=False)
    brief: bool = eqx.field(static=True, default=False)

    @property
    def built(self) -> bool:
        """Whether the model comes from a function."""
        return callable(self.model)


class Surface(Protocol):
    """An objective as the search sees it, on either route."""

    task: Task

    @property
    def space(self) -> SearchSpace: ...

    @property
    def marginal(self) -> Bool[Tensor, ""] | None:
        """Whether the search takes the marginal likelihood unasked, if it may have to."""

    def values(self, x: Array) -> PyTree:
        """The parameters at these coordinates."""

    def point(self, x: Array, mode: Cells | None, method: Method) -> Point:
        """The value to minimise and its gradient, with the `Evaluation` as the extra."""

    def blank(self) -> Evaluation:
        """An evaluation of the right types, from which the search for a mode starts afresh."""


def method_of(surface: Surface) -> Method:
    """The task's method, with the choice of likelihood made."""
    method, found = surface.task.method, surface.marginal
    # Where the need is known only at run time, a correction that is constant does no harm.
    needed = found is not None and (is_traced(found) or bool(found))
    return dataclasses.replace(method, marginal=bool(method.marginal or needed))


def blank_for(y: Tensor, task: Task) -> Evaluation:
    """`Surface.blank` for data of this shape."""
    xp = module_of(y)
    zero, count = xp.zeros((), y.dtype), xp.zeros((), np.int32)
    mode = None if task.gaussian else xp.asarray(no_start(y.shape, y.dtype, task.propagated))
    return Evaluation(zero, count, mode, zero, count, count, count > 0, zero, zero)


class Objective:
    """A task's coordinates, its start, and its penalised log-likelihood. For use under `jit`.

    Args:
        task: What to fit.
        guesses: The start and typical size of each parameter, if they have been found already.
    """

    def __init__(self, task: Task, guesses: Guesses | None = None) -> None:
        self.task = task
        y = as_columns(task.y)
        self.p = y.shape[1]
        if task.built:
            init, self.y = in_common_precision(task.init, y)
            self._flat, self._unflatten = ravel_pytree(stop_gradient(init))
            self._unit = first_units(self._flat) if task.units is None else task.units
            self._sizes, self.guesses = [x.size for x in jax.tree.leaves(init)], []
        else:
            self.template, self.y = in_common_precision(cast(Form, task.model), y)
            self.plan = find_parameters(self._patched(self.template), self.p)
            self._powers = Powers(self._patched(self.template), self.plan, self.y, task.init)
            self.guesses = stop_gradient(self._guess()) if guesses is None else guesses
            self.maps = build_maps(self.plan, self.guesses)
            self._sizes = [each.size for each in self.maps.maps]
            self._shears = shears(
                self._patched(self.template), self.plan, self.p, lambda: self._scale, self._plain()
            )

    def _guess(self) -> Guesses:
        pooling = self.task.pooling
        guesses = [parameter.guess(self._scale) for parameter in self.plan.parameters]
        if pooling is None or pooling.guesses is None:
            return guesses
        return [a or b for a, b in zip(pooling.guesses, guesses, strict=True)]

    @functools.cached_property
    def _scale(self) -> DataScale:
        scale = scale_of(
            *stop_gradient((neutral_families(self._powers.at_start(), self.p), self.y))
        )
        return surveyed(scale, self.template, self.p)

    @property
    def _common(self) -> tuple[bool, ...]:
        return self.task.pooling.common if self.task.pooling else (False,) * len(self._sizes)

    def _plain(self) -> list[bool]:
        """The parameters that are real numbers of this series and of one place alone."""
        pairs = zip(self.maps.maps, self._common, strict=True)
        return [m.form == "real" and not (pooled or m.parameter.is_tied) for m, pooled in pairs]

    def _candidates(self, guessed: list[bool]) -> Float[Array, "count size"]:
        """The coordinates of the starts."""

        def coordinates(starts: Sequence[Array]) -> Array:
            pairs = zip(self.task.init, starts, strict=True)
            values = [start if given is None else given for given, start in pairs]
            if self._shears:
                offsets = self._offsets(
                    self.maps.values(self.maps.coordinates(values, self.y.dtype))
                )
                triples = zip(values, offsets, guessed, strict=True)
                values = [value if own else value - offset for value, offset, own in triples]
            return self.maps.coordinates(values, self.y.dtype)

        def row(variants: Int[Tensor, " parameters"]) -> Array:
            guesses = [
                (parameter.guess(self._scale._replace(variant=variants[i]))[0], unit)
                if varied[i]
                else (start, unit)
                for i, (parameter, (start, unit)) in enumerate(
                    zip(self.plan.parameters, self.guesses, strict=True)
                )
            ]
            return coordinates(build_maps(self.plan, guesses).starts)

        table = variants(self.plan, guessed)
        varied = table.max(axis=0) > 0
        return jax.vmap(row)(table) if len(table) > 1 else coordinates(self.maps.starts)[None]

    @functools.cached_property
    def space(self) -> SearchSpace:
        """The coordinates."""
        pooling, frozen = self.task.pooling, np.repeat(np.array(self._common, bool), self._sizes)
        size = jnp.maximum(jnp.sum(~jnp.isnan(self.y)), 1).astype(self.y.dtype)
        if self.task.built:
            x, none = self._flat / self._unit, np.zeros(len(frozen), bool)
            space = SearchSpace(x[None], none + REAL, 0 * x, none, frozen, none, size, none + 1)
        else:
            pairs, maps = zip(self.task.init, self.plan.parameters, strict=True), self.maps
            guessed = [given is None and p.unknown.start is None for given, p in pairs]
            rates, candidates = maps.rates(self.y.dtype), self._candidates(guessed)
            space = SearchSpace(
                candidates,
                maps.forms,
                rates,
                maps.variances,
                frozen,
                maps.spread(guessed),
                size,
                maps.sharing_count(self.p),
            )
        return space if pooling is None or pooling.start is None else space.at(pooling.start)

    @functools.cached_property
    def marginal(self) -> Bool[Array, ""] | None:
        """As in `Surface`."""

        def system_at(x: Array) -> System:
            if not is_panel(model := self.model(self.values(x)), self.p):
                return assemble(model, self.y).system
            # The members' matrices stand in for time points.
            each = over_members(lambda member: member.system, model, self.y)[0]
            return each._replace(Z=lax.collapse(each.Z, 0, 2), T=lax.collapse(each.T, 0, 2))

        inert = not self.task.built and all(parameter.inert for parameter in self.plan.parameters)
        if inert or self.task.method.marginal is not None or not self.space.start.size:
            return None
        return moves_diffuse(system_at, self.space.start)

    def _patched(self, model: Form) -> Form:
        patches = self.task.patches
        return model if patches is None else splice(model, self.p, patches, 0, len(self.y))

    def values(self, x: Float[Array, " size"]) -> PyTree:
        """The parameters: a list, or the argument of the function that builds the model."""
        if self.task.built:
            return self._unflatten(x * self._unit)
        values = self.maps.values(x)
        values = [a + b for a, b in zip(values, self._offsets(values), strict=True)]
        values = self._powers.applied(values, self._common)
        return with_signs(values, self.template, self.plan, self.p)

    def _offsets(self, values: list[Array]) -> list[Array | int]:
        offsets: list[Array | int] = [0] * len(values)
        for shear in self._shears:
            found = shear.offsets(self.plan.assign(self.template, values), self.p)
            for i, offset in zip(shear.parameters, found, strict=True):
                offsets[i] = offset.reshape(values[i].shape).astype(self.y.dtype)
        return offsets

    def model(self, values: PyTree) -> Form:
        """The model at these parameters, as compiled programs take it."""
        if not callable(self.task.model):
            return self._patched(self.plan.assign(self.template, values))
        model, labels = self.task.model(values), self.task.labels or DataLabels()
        refuse_unknowns(model, self.p, labels.series)
        model = align(
            placeholders(model, self.p, self.task.patches or {}), len(self.y), self.p, labels
        )
        return self._patched(strip(model, self.p, labels.series))

    def penalty(self, values: PyTree) -> ArrayLike:
        """What is subtracted from the log-likelihood."""
        task = self.task
        if task.penalty is None:
            return 0
        return task.penalty(
            values if task.names is None else dict(zip(task.names, values, strict=True))
        )

    def filling(self, values: PyTree) -> PyTree:
        """The model that a function builds, or else what replaces each unknown."""
        return self.task.model(values) if callable(self.task.model) else self.plan.fillings(values)

    def __call__(self, x: Array, mode: Cells | None, method: Method) -> tuple[Array, Evaluation]:
        """The value to minimise, with the search for a mode starting from `mode`."""
        values, task = self.values(x), self.task
        model = self.model(values)
        found = likelihood_of(model, self.y, method, task.key, mode, task.length, task.gapless)
        value = self.penalty(values) - found.value - found.boxcox_correction
        return jnp.asarray(value, found.value.dtype), found

    def point(self, x: Array, mode: Cells | None, method: Method) -> Point:
        """As in `Surface`."""
        (value, extra), gradient = jax.value_and_grad(self, has_aux=True)(x, mode, method)
        return Point(x, value, gradient, extra)

    def optax_step(
        self, method: Method, optimizer: Optimizer, *carry: PyTree
    ) -> tuple[Search, PyTree]:
        """`step_by_optax` on this objective."""
        return step_by_optax(functools.partial(self, method=method), optimizer, *carry)

    def blank(self) -> Evaluation:
        """As in `Surface`."""
        return blank_for(self.y, self.task)


def first_units(start: Tensor) -> Array:
    """The typical sizes of a function's parameters, going by their starts alone."""
    return module_of(start).where(start == 0, 1, abs(start))
