"""A fitting problem as a function of plain coordinates."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._base.labels import Labels
from .._base.trees import Key, Tensor, module_of
from .._binding.alignment import align
from .._binding.binding import strip
from .._binding.checks import refuse_unknowns
from .._binding.patches import Patch, placeholders, splice
from .._families.family import Cells, Family
from .._families.gaussian import Gaussian
from .._families.observations import Observations
from .._inputs.kinds import Names
from .._inputs.series import as_columns
from .._model.models import AnyModel
from .._nongaussian.laplace import Evaluation, Method, evaluate
from .._resolution.memory import reserve_gains
from .._resolution.resolution import in_common_precision, resolve
from .._structure.forms import Form
from .._structure.parameters import plan
from .bfgs import Point
from .transforms import build_maps, scale_of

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
        labels: Those of y, if the models that the function builds need them.
    """

    model: Form | Build
    y: Tensor
    init: PyTree
    method: Method
    key: Key
    gaussian: bool = eqx.field(static=True)
    penalty: Penalty | None = None
    patches: dict[int, Patch] | None = None
    length: Array | None = None
    pooling: Pooling | None = None
    units: Array | None = None
    names: Names = eqx.field(static=True, default=None)
    labels: Labels | None = eqx.field(static=True, default=None)

    @property
    def built(self) -> bool:
        """Whether the model comes from a function."""
        return callable(self.model)


class Terrain(NamedTuple):
    """What a search needs to know of its coordinates, traced or in NumPy.

    Attributes:
        folded: The coordinates whose 0 is a boundary.
        variances: The coordinates of variances and covariances.
        frozen: The coordinates that the search must not move.
        size: The number of observations, which is the scale of the curvature.
    """

    start: Float[Array, " size"]
    folded: Bool[np.ndarray, " size"]
    variances: Bool[np.ndarray, " size"]
    frozen: Bool[np.ndarray, " size"]
    size: Float[Array, ""]


class Surface(Protocol):
    """An objective as the search sees it, on either route."""

    task: Task

    @property
    def terrain(self) -> Terrain: ...

    def values(self, x: Array) -> PyTree:
        """The parameters at these coordinates."""

    def point(self, x: Array, mode: Cells | None, method: Method) -> Point:
        """The value to minimise and its gradient, with the `Evaluation` as the extra."""

    def blank(self) -> Evaluation:
        """An evaluation of the right types, from which the search for a mode starts afresh."""


def blank_for(y: Tensor, gaussian: bool) -> Evaluation:
    """`Surface.blank` for data of this shape."""
    xp = module_of(y)
    zero, count = xp.zeros((), y.dtype), xp.zeros((), np.int32)
    mode = None if gaussian else xp.full_like(y, np.nan)
    return Evaluation(zero, count, mode, zero, count, count, count > 0)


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
            self._flat, self._unflatten = ravel_pytree(init)
            self._unit = first_units(self._flat) if task.units is None else task.units
            self._sizes, self.guesses = [x.size for x in jax.tree.leaves(init)], []
        else:
            self.template, self.y = in_common_precision(cast(Form, task.model), y)
            self.plan = plan(self._patched(self.template), self.p)
            self.guesses = self._guess() if guesses is None else guesses
            self.maps = build_maps(self.plan, self.guesses)
            self._sizes = [each.size for each in self.maps.maps]

    def _guess(self) -> Guesses:
        scale, pooling = scale_of(self._families(), self.y), self.task.pooling
        guesses = [parameter.guess(scale) for parameter in self.plan.parameters]
        if pooling is None or pooling.guesses is None:
            return guesses
        return [a or b for a, b in zip(pooling.guesses, guesses, strict=True)]

    @functools.cached_property
    def terrain(self) -> Terrain:
        """The coordinates."""
        pooling = self.task.pooling
        if self.task.built:
            start, folded = self._flat / self._unit, np.zeros(len(self._flat), bool)
            variances = folded
        else:
            start = self.maps.coordinates(self.task.init, self.y.dtype)
            folded, variances = self.maps.folded, self.maps.variances
        common = np.array(pooling.common if pooling else [0] * len(self._sizes), bool)
        start = start if pooling is None or pooling.start is None else pooling.start
        size = jnp.maximum(jnp.sum(~jnp.isnan(self.y)), 1).astype(self.y.dtype)
        return Terrain(start, folded, variances, np.repeat(common, self._sizes), size)

    def _patched(self, model: Form) -> Form:
        patches = self.task.patches
        return model if patches is None else splice(model, self.p, patches, 0, len(self.y))

    def _families(self) -> Observations:
        family = self._patched(self.template).family or Gaussian(1.0)
        neutral = jax.tree.map(
            lambda f: Gaussian(1.0) if isinstance(f, Gaussian) else f._neutral(),
            family,
            is_leaf=lambda f: isinstance(f, Family),
        )
        return Observations(neutral, self.p)

    def values(self, x: Float[Array, " size"]) -> PyTree:
        """The parameters: a list, or the argument of the function that builds the model."""
        return self._unflatten(x * self._unit) if self.task.built else self.maps.values(x)

    def model(self, values: PyTree) -> Form:
        """The model at these parameters, as compiled programs take it."""
        if not callable(self.task.model):
            return self._patched(self.plan.assign(self.template, values))
        model, labels = self.task.model(values), self.task.labels or Labels()
        refuse_unknowns(model, self.p, labels["series"])
        model = align(
            placeholders(model, self.p, self.task.patches or {}), len(self.y), self.p, labels
        )
        return self._patched(strip(model, self.p, labels["series"]))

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
        resolved = resolve(self.model(values), self.y)
        reserve_gains(resolved)
        found = evaluate(resolved, method, task.key, mode, task.length)
        return jnp.asarray(-found.value + self.penalty(values), found.value.dtype), found

    def point(self, x: Array, mode: Cells | None, method: Method) -> Point:
        """As in `Surface`."""
        (value, extra), gradient = jax.value_and_grad(self, has_aux=True)(x, mode, method)
        return Point(x, value, gradient, extra)

    def blank(self) -> Evaluation:
        """As in `Surface`."""
        return blank_for(self.y, self.task.gaussian)


def first_units(start: Tensor) -> Array:
    """The typical sizes of a function's parameters, going by their starts alone."""
    return module_of(start).where(start == 0, 1, abs(start))
