"""Pad an assembled model to its size class, so that one program serves all models of that size.

Padded states and disturbances are 0 and reach nothing. Padded time points are skipped.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.axes import AxisNames, map_with_axes
from .._base.system import Structure, System, UnpaddedSizes
from .._families.family import Family
from .._families.gaussian import Gaussian
from .._families.observations import Observations
from .._jax.trees import Tree, extend_rows, replace
from .._model.assembly import AssembledModel, Layout, assemble
from .._model.baselines import Baseline
from .._model.forms import Form
from .._model.lengths import SHORT_SERIES, length_class

# The numbers of states that a model can be padded to.
_STATE_CLASSES = (4, 16, 32, 64)
# A model is not padded if the covariances of all its time points would hold more numbers.
_MOST_NUMBERS = 2**23


def state_class(n: int, p: int, m: int) -> int | None:
    """Return the padded number of states, or None if the model is too large for any class."""
    rows = length_class(n)
    # On a short series the smallest class would save less time than it takes to compile.
    classes = _STATE_CLASSES[1:] if rows <= SHORT_SERIES else _STATE_CLASSES
    width = next((size for size in classes if size >= m), None)
    if width is None or rows * (width + p) ** 2 > _MOST_NUMBERS:
        return None
    return width


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Sizes:
    """The real sizes of a model, and those of its class.

    Attributes:
        m: The number of states.
        k: The number of disturbances.
        q: The number of diffuse states.
        rows: The padded number of time points.
        width: What each of m, k and q is padded to.
        layout: That of the real states.
    """

    m: int
    k: int
    q: int
    rows: int
    width: int
    layout: Layout

    def real_entries(self) -> dict[str, np.ndarray]:
        """Return where the real entries stand along each padded axis but that of time."""
        states = np.arange(self.m)
        diffuse = np.arange(self.q)
        return {
            "m": states,
            "own": states,
            "k": np.arange(self.k),
            "q": diffuse,
            "columns": np.append(diffuse, self.width),
        }


def assemble_and_pad(model: Form, y: Array, steps: Array) -> tuple[AssembledModel, Sizes]:
    """Assemble a model whose first `steps` time points are real, and pad it to its size class."""
    assembled = assemble(model, y)
    n, p = assembled.y.shape
    m, k = assembled.system.R.shape[1:]
    sizes = Sizes(
        m=m,
        k=k,
        q=sum(assembled.system.structure.diffuse),
        rows=length_class(n),
        width=state_class(n, p, max(m, k)) or max(m, k),
        layout=assembled.layout,
    )
    over_time = functools.partial(_over_time, rows=sizes.rows)
    padded = assembled._replace(
        system=_padded_system(assembled.system, sizes, steps),
        data_families=_padded_families(assembled.data_families, sizes.rows),
        data=extend_rows(assembled.data, sizes.rows, np.nan),
        y=extend_rows(assembled.y, sizes.rows, np.nan),
        undefined_signal=over_time(assembled.undefined_signal),
        nan_loadings=over_time(_widened(assembled.nan_loadings, p, sizes.width)),
        layout=Layout(names=(), disturbances=()),
        baseline=_padded_baseline(assembled.baseline, sizes),
    )
    return padded, sizes


def _padded_system(system: System, sizes: Sizes, steps: Array) -> System:
    """Pad a system to its size class.

    Z, H, c and d always get a row for each time point, so that a model in which they vary shares
    its program with one in which they do not.
    """
    m = sizes.width
    over_time = functools.partial(_over_time, rows=sizes.rows)

    def square(x: Array, varies: bool) -> Array:
        return over_time(_widened(x, m, m)) if varies else _widened(x, m, m)

    selection = np.zeros((m, m), bool)
    selection[: sizes.m, : sizes.q] = system.structure.selection
    integrated = system.structure.integrated
    noise_varies = len(system.W) > 1
    return System(
        Z=over_time(_widened(system.Z, m)),
        T=square(system.T, len(system.T) > 1),
        R=square(system.R, noise_varies),
        Q=square(system.Q, noise_varies),
        W=square(system.W, noise_varies),
        H=over_time(system.H),
        c=over_time(_widened(system.c, m)),
        d=over_time(system.d),
        a1=_widened(system.a1, m),
        P1=_widened(system.P1, m, m),
        reach=_widened(system.reach, m),
        structure=_unknown_structure(m),
        unpadded=UnpaddedSizes(
            steps=steps,
            states=jnp.int32(sizes.m),
            disturbances=jnp.int32(sizes.k),
            selection=jnp.asarray(selection),
            integrated=None if integrated is None else _widened(jnp.asarray(integrated), m),
            with_unknown_roots=_widened(jnp.asarray(system.with_unknown_roots), m),
            moves={"T": np.array(True), "Z": np.array(True)},
        ),
    )


def _padded_baseline(baseline: Baseline | None, sizes: Sizes) -> Baseline | None:
    if baseline is None:
        return None
    return baseline._replace(levels=_widened(baseline.levels, sizes.width, len(baseline.values)))


@functools.cache
def _unknown_structure(m: int) -> Structure:
    """Return a structure that assumes nothing, and so holds for any system of m states."""
    return Structure(
        diffuse=(True,) * m,
        pattern=np.full((m, m), np.nan).tobytes(),
        disturbed=tuple(range(m)),
        independent=False,
        independent_eta=False,
    )


def _over_time(x: Array, rows: int) -> Array:
    """Repeat the last row of an array until it has this many rows."""
    if len(x) == 1:
        return jnp.broadcast_to(x, (rows, *x.shape[1:]))
    return jnp.asarray(extend_rows(x, rows))


def _widened(x: Array, *last_axes: int) -> Array:
    """Append zeros to the last axes of an array, until they have these lengths."""
    shape = x.shape[: x.ndim - len(last_axes)] + last_axes
    widths = [(0, wanted - given, 0) for wanted, given in zip(shape, x.shape, strict=True)]
    return lax.pad(x, np.zeros((), x.dtype), widths)


def _padded_families(observations: Observations, rows: int) -> Observations:
    """Give the parameters a value in every cell, so that the class need not know their shapes."""

    def with_variance(family: Family) -> Family:
        """Write the covariance of a single series as its variance, so that both share a class."""
        if isinstance(family, Gaussian) and family.cov is not None and observations.width == 1:
            return replace(family, variance=family.cov[..., 0], cov=None)
        return family

    def with_given_power(padded: Family, given: Family) -> Family:
        """Keep the shape of a constant power, which tells what baselines it can have."""
        if isinstance(given, Gaussian) and given.boxcox is not None and len(given.boxcox) == 1:
            return replace(padded, boxcox=given.boxcox, _baseline=given._baseline)
        return padded

    in_full = replace(observations, families=tuple(map(with_variance, observations.families)))
    in_full = in_full.in_full().map(functools.partial(_over_time, rows=rows))
    families = map(with_given_power, in_full.families, observations.families)
    return replace(observations, families=tuple(families))


def without_padding(result: Tree, sizes: Sizes, n: int, window: int) -> Tree:
    """Trim the result for a padded model by its declared axes, and put it on the device."""
    lengths = {"n": n, "n+1": n + 1, "window": window}
    kept = sizes.real_entries() | {name: np.arange(size) for name, size in lengths.items()}

    def trim(x: Array, axes: AxisNames) -> Array:
        for axis, name in enumerate(axes):
            if name in kept:
                x = x.take(kept[name], axis)
        return x

    return jax.device_put(map_with_axes(trim, result))


def with_padding(record: Tree, sizes: Sizes) -> Tree:
    """Pad the arrays of a record with zeros by their declared axes, none of which is time."""
    real = sizes.real_entries()
    lengths = dict.fromkeys(real, sizes.width) | {"columns": sizes.width + 1}

    def pad(x: Array, axes: AxisNames) -> np.ndarray:
        sized = list(zip(axes, x.shape, strict=True))
        whole = np.zeros([lengths.get(name, size) for name, size in sized], x.dtype)
        whole[np.ix_(*(real.get(name, np.arange(size)) for name, size in sized))] = x
        return whole

    return map_with_axes(pad, record)
