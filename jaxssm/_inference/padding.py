"""Pad a resolved model to its size class, so that one program serves all models of that size.

Padded states and disturbances are 0 and reach nothing. Padded time points are skipped.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.system import Structure, System, UnpaddedSizes
from .._families.family import Family
from .._families.gaussian import Gaussian
from .._families.observations import Observations
from .._inputs.series import as_columns
from .._jax.trees import Tensor, Tree, extended, replace
from .._model.assembly import AssembledModel, Layout, assemble
from .._model.forms import Form, SomeForm
from .._model.leaves import owners
from .._model.patches import splice
from .._unknowns.free import PartlyFree, is_unknown

_STATE_CLASSES = (4, 16, 32, 64)
_SHORT = 1024
_MOST_NUMBERS = 2**23


def length_class(n: int, least: int = 256) -> int:
    """The padded length. Short classes are wide, since little time is spent in their padding."""
    size = least
    while size < n:
        size *= 4 if size < 4 * _SHORT else 2
    return size


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sizes:
    """The real sizes of a model's state, and its class.

    Attributes:
        rows: The padded number of time points.
        width: The padded number of states, of disturbances and of diffuse states, or 0 if the
            model is too large for any class.
    """

    m: int
    k: int
    q: int
    p: int
    rows: int
    width: int
    layout: Layout

    @property
    def smallest(self) -> bool:
        """Whether one pass is quick even in a program that is not optimised."""
        return self.seconds(self.rows) < 0.02

    def seconds(self, n: int) -> float:
        """Roughly what one pass of the filter and one of the smoother take in this class."""
        if not self.width:
            return math.inf
        step = self.width**3 + 12 * self.p * (self.width + self.p) ** 2
        return 1e-3 + 2e-9 * step * (n + self.rows / 2)


def width_for(n: int, p: int, m: int) -> int:
    """The padded number of states, or 0 if the model is too large for any class."""
    rows = length_class(n)
    # On a short series the smallest class would save less time than it takes to compile.
    width = next((x for x in _STATE_CLASSES[rows <= _SHORT :] if x >= m), 0)
    return width * (rows * (width + p) ** 2 <= _MOST_NUMBERS)


def sizes_of(assembled: AssembledModel) -> Sizes:
    """The sizes of a model that is not padded, unless in time."""
    (n, p), (m, k) = assembled.y.shape, assembled.system.R.shape[1:]
    rows, width = length_class(n), width_for(n, p, max(m, k))
    return Sizes(m, k, sum(assembled.system.structure.diffuse), p, rows, width, assembled.layout)


@functools.cache
def _unknown_structure(m: int) -> Structure:
    return Structure((True,) * m, np.full((m, m), np.nan).tobytes(), tuple(range(m)), False, False)


def _widened(x: Array, *shape: int) -> Array:
    """Zeros added to the last axes."""
    shape = x.shape[: x.ndim - len(shape)] + shape
    return lax.pad(
        x, np.zeros((), x.dtype), [(0, a - b, 0) for a, b in zip(shape, x.shape, strict=True)]
    )


def padded(assembled: AssembledModel, sizes: Sizes, steps: Array) -> AssembledModel:
    """The member of the size class that is this model, over its first `steps` time points.

    What often varies in time is made to, so that the class need not tell those models apart.
    """
    system, n, m, p = assembled.system, sizes.rows, sizes.width, sizes.p

    def over_time(x: Array, varies: bool = True) -> Array:
        if len(x) == 1:
            return jnp.broadcast_to(x, (n if varies else 1, *x.shape[1:]))
        return jnp.asarray(extended(x, n))

    noisy = len(system.W) > 1
    R, Q, W = (over_time(_widened(x, m, m), noisy) for x in (system.R, system.Q, system.W))
    selection = np.zeros((m, m), bool)
    selection[: sizes.m, : sizes.q] = system.structure.selection
    flags = system.structure.integrated
    integrated = None if flags is None else _widened(jnp.asarray(flags), m)
    moves: dict[str, Tensor] = dict.fromkeys("TZ", np.array(True))
    system = System(
        Z=over_time(_widened(system.Z, m)),
        T=over_time(_widened(system.T, m, m), False),
        R=R,
        Q=Q,
        W=W,
        H=over_time(system.H),
        c=over_time(_widened(system.c, m)),
        d=over_time(system.d),
        a1=_widened(system.a1, m),
        P1=_widened(system.P1, m, m),
        reach=_widened(system.reach, m),
        structure=_unknown_structure(m),
        unpadded=UnpaddedSizes(
            steps, jnp.int32(sizes.m), jnp.int32(sizes.k), jnp.asarray(selection), integrated, moves
        ),
    )
    return assembled._replace(
        system=system,
        measured=_plain(assembled.measured).in_full().map(over_time),
        data=extended(assembled.data, n, np.nan),
        y=extended(assembled.y, n, np.nan),
        undefined_signal=over_time(assembled.undefined_signal),
        nan_loadings=over_time(_widened(assembled.nan_loadings, p, m)),
        layout=Layout((), ()),
    )


def _plain(observations: Observations) -> Observations:
    """The families, with the covariance of a single series written as its variance."""

    def plain(family: Family) -> Family:
        if isinstance(family, Gaussian) and family.cov is not None and observations.width == 1:
            return replace(family, variance=family.cov[..., 0], cov=None)
        return family

    return replace(observations, families=tuple(map(plain, observations.families)))


def in_time_class(model: SomeForm, y: Tensor) -> tuple[SomeForm, Tensor]:
    """A bound model and its data, lengthened so that resolving them is the same for any length.

    A user's own part may hold arrays over time that are not known as inputs, and stays as it is.
    """
    p = as_columns(y).shape[1]
    own = all(type(o.part).__module__.startswith("jaxssm.") for o in owners(model, p))
    listed = any(
        isinstance(x, PartlyFree) for x in jax.tree.leaves(model.family, is_leaf=is_unknown)
    )
    if listed or not own:
        return model, y
    n = length_class(len(y))
    return splice(model, p, {}, 0, n), extended(y, n, np.nan)


def _kept(sizes: Sizes, n: int, axis: str) -> np.ndarray:
    """Where the real entries of an axis stand. The axis c has the diffuse states, then the mean."""
    if axis == "c":
        return np.append(np.arange(sizes.q), sizes.width)
    return np.arange({"n": n, "N": n + 1, "m": sizes.m, "k": sizes.k, "q": sizes.q}[axis])


def _axes_of(path: jax.tree_util.KeyPath, axes: Mapping[str, str]) -> str:
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    while name and name not in axes:
        name = name.rpartition(".")[0]
    return axes.get(name, "n")


def trimmed(tree: Tree, axes: Mapping[str, str], sizes: Sizes, n: int) -> Tree:
    """A result without its padding, on the device.

    Args:
        tree: The result of a general program.
        axes: For some dotted paths, one letter for each leading axis of the arrays there: n, N
            (n + 1), m, k, q, c (q + 1), or a dot for one that is not padded. By default, "n".
        sizes: Of the model.
        n: How many time points to keep.
    """

    def trim(path: jax.tree_util.KeyPath, x: np.ndarray) -> np.ndarray:
        for i, axis in enumerate(_axes_of(path, axes)[: x.ndim]):
            x = x if axis == "." else x.take(_kept(sizes, n, axis), i)
        return x

    return jax.device_put(jax.tree.map_with_path(trim, tree))


def untrimmed(tree: Tree, axes: Mapping[str, str], sizes: Sizes) -> Tree:
    """The inverse of `trimmed` for arrays without a time axis, with zeros for the padding."""

    def pad(path: jax.tree_util.KeyPath, x: Array) -> np.ndarray:
        letters = _axes_of(path, axes)[: x.ndim]
        whole = np.zeros([sizes.width + (axis == "c") for axis in letters], x.dtype)
        whole[np.ix_(*(_kept(sizes, 0, axis) for axis in letters))] = x
        return whole

    return jax.tree.map_with_path(pad, tree)


def assemble_and_pad(model: Form, y: Array, steps: Array) -> tuple[AssembledModel | None, Sizes]:
    """The padded model, unless it is too large for any class, and its sizes."""
    assembled = assemble(model, y)
    sizes = sizes_of(assembled)
    return padded(assembled, sizes, steps) if sizes.width else None, sizes
