"""A fitting problem as a function of plain coordinates."""

from collections.abc import Callable
from typing import TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._base.labels import Labels
from .._base.linalg import epsilon
from .._base.trees import Key, Tensor
from .._binding.alignment import align
from .._binding.binding import strip
from .._binding.checks import refuse_unknowns
from .._binding.patches import Patch, placeholders, splice
from .._compilation.programs import program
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
from .transforms import build_maps, scale_of

# Makes a model from a pytree of numbers.
Build: TypeAlias = Callable[[PyTree], AnyModel]
# What to subtract from the log-likelihood, given the parameters.
Penalty: TypeAlias = Callable[[PyTree], ArrayLike]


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


class Objective:
    """A task's coordinates, its start, and its penalised log-likelihood. For use under `jit`.

    Attributes:
        folded: The coordinates whose 0 is a boundary.
        variances: The coordinates of variances and covariances.
        frozen: The coordinates that the search must not move.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        y = as_columns(task.y)
        self.p = y.shape[1]
        pooling = task.pooling
        if task.built:
            init, self.y = in_common_precision(task.init, y)
            flat, self._unflatten = ravel_pytree(init)
            self._unit = jnp.where(flat == 0, 1, abs(flat)) if task.units is None else task.units
            self.start, sizes = flat / self._unit, [x.size for x in jax.tree.leaves(init)]
            self.folded = self.variances = np.zeros(len(flat), bool)
        else:
            self.template, self.y = in_common_precision(cast(Form, task.model), y)
            self.plan = plan(self._patched(self.template), self.p)
            scale = scale_of(self._families(), self.y)
            self.guesses = [parameter.guess(scale) for parameter in self.plan.parameters]
            if pooling is not None and pooling.guesses is not None:
                self.guesses = [a or b for a, b in zip(pooling.guesses, self.guesses, strict=True)]
            self.maps = build_maps(self.plan, self.guesses)
            self.start = self.maps.coordinates(task.init, self.y.dtype)
            self.folded, self.variances = self.maps.folded, self.maps.variances
            sizes = [each.size for each in self.maps.maps]
        self.frozen = np.repeat(
            np.array(pooling.common if pooling else [0] * len(sizes), bool), sizes
        )
        if pooling is not None and pooling.start is not None:
            self.start = pooling.start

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

    def __call__(self, x: Array, mode: Cells | None, method: Method) -> tuple[Array, Evaluation]:
        """The value to minimise, with the search for a mode starting from `mode`."""
        return self.at(self.values(x), mode, method)

    def at(self, values: PyTree, mode: Cells | None, method: Method) -> tuple[Array, Evaluation]:
        """The same, from the parameters."""
        resolved = resolve(self.model(values), self.y)
        reserve_gains(resolved)
        if mode is not None:
            fresh = resolved.observations.where_seen("initial_signal", resolved.y)
            mode = jnp.where(jnp.isnan(mode), fresh, mode)
        found = evaluate(resolved, method, self.task.key, mode, self.task.length)
        return jnp.asarray(-found.value + self.penalty(values), found.value.dtype), found


@program
def measure_units(task: Task) -> Array:
    """Sizes for starts near 0, which may be small values or large ones that happen to be there.

    The curvature of the objective, on the scale of each start, tells which.
    """
    objective = Objective(task)
    x, unit = objective.start, objective._unit
    steps = jnp.eye(len(x), dtype=x.dtype) / 2
    points = x[None] + jnp.concatenate([0 * steps[:1], steps, -steps])
    values = jax.lax.map(lambda x: objective(x, None, Method())[0], points)
    bend = 4 * abs(values[1:].reshape(2, -1).sum(axis=0) - 2 * values[0])
    flat = bend < epsilon(x) ** 0.75 * abs(values[0])
    grown = jnp.where(flat, 1, jnp.minimum(unit * jax.lax.rsqrt(bend), 1))
    return jnp.where(grown > unit, grown, unit)
