"""The system matrices that are assembled from a model, as the Kalman core takes them.

An assembled system has its exact shapes unless it is *padded*: enlarged to a size class, so that
many models share one compiled program. A *panel member* is the system of one series of a panel,
which the Kalman core runs beside the other members under `vmap`.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.collectives import Membership
from .._jax.trees import Tensor


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Structure:
    """The static facts about an assembled system, which hold whatever its parameters are.

    Attributes:
        diffuse: For each state, whether it is diffuse.
        pattern: The bytes of an m x m float64 array: T where it is a known constant, and
            NaN elsewhere.
        disturbed: The states that a disturbance can reach directly.
        independent: Whether R Q R' is diagonal whatever the parameters.
        independent_eta: Whether Q is diagonal whatever the parameters.
        profiled: The diffuse states that the likelihood maximises out instead of integrating.
        common: The diffuse states that all panel members share. They are constant.
    """

    diffuse: tuple[bool, ...]
    pattern: bytes
    disturbed: tuple[int, ...]
    independent: bool
    independent_eta: bool
    profiled: tuple[int, ...] = ()
    common: tuple[int, ...] = ()

    @property
    def span(self) -> slice:
        """The shortest range that holds the disturbed states."""
        return slice(min(self.disturbed, default=0), max(self.disturbed, default=0) + 1)

    @property
    def selection(self) -> np.ndarray:
        """The m x q matrix that places the diffuse states. Profiled and common ones are last."""
        states = np.flatnonzero(self.diffuse).tolist()
        states.sort(key=lambda j: (j in self.profiled, j in self.common))
        return np.eye(len(self.diffuse))[:, np.array(states, int)]

    @property
    def integrated(self) -> np.ndarray | None:
        """Which columns of `selection` are integrated out. It is None if none is profiled."""
        if not self.profiled:
            return None
        q = sum(self.diffuse)
        return np.arange(q) < q - len(self.profiled)

    @property
    def with_unknown_roots(self) -> np.ndarray:
        """Which states are diffuse, disturbed, and carried on by entries of T that may change."""
        m = len(self.diffuse)
        may_change = np.isnan(np.frombuffer(self.pattern).reshape(m, m)).any(axis=0)
        return may_change & np.array(self.diffuse, bool) & np.isin(np.arange(m), self.disturbed)


class UnpaddedSizes(NamedTuple):
    """The sizes that a padded system had before padding, which are known only at run time.

    Attributes:
        steps: The number of time points.
        states: The number of states.
        disturbances: The number of disturbances.
        selection: Marks the state of each diffuse column. Unused columns are all false.
        integrated: Which of those columns are integrated out, or None if none is profiled.
        with_unknown_roots: The mask of that name in the structure.
        moves: For T and Z, whose gradients are costly, whether they depend on any parameter.
    """

    steps: Int[Array, ""]
    states: Int[Array, ""]
    disturbances: Int[Array, ""]
    selection: Bool[Array, "m m"]
    integrated: Bool[Array, " m"] | None
    with_unknown_roots: Bool[Array, " m"]
    moves: dict[str, Bool[Tensor, ""]]


class System(NamedTuple):
    """An assembled linear Gaussian system, in the letters of Durbin and Koopman (2012).

    A time axis has length 1 where a matrix is constant.

    Attributes:
        W: R Q R'.
        H: Only its diagonal, if it is diagonal by construction.
        P1: It is zero in the rows and columns of diffuse states.
        reach: `first_reach` of Z and T, which sets the scales of the states.
        structure: The static facts. Those of a padded system assume nothing about the model.
        unpadded: The sizes before padding, or None if the system is not padded.
        member: The number of a panel member, or None if the system is not one.
    """

    Z: Float[Array, "#n p m"]
    T: Float[Array, "#n m m"]
    R: Float[Array, "#n m k"]
    Q: Float[Array, "#n k k"]
    W: Float[Array, "#n m m"]
    H: Float[Array, "#n p"] | Float[Array, "#n p p"]
    c: Float[Array, "#n m"]
    d: Float[Array, "#n p"]
    a1: Float[Array, " m"]
    P1: Float[Array, "m m"]
    reach: Float[Array, "p m"]
    structure: Structure
    unpadded: UnpaddedSizes | None = None
    member: Int[Array, ""] | None = None

    @property
    def panel(self) -> Membership:
        """The system's place in its panel. It is falsy unless the system is a panel member."""
        diffuse = self.structure.diffuse
        common_count = sum(diffuse[j] for j in self.structure.common)
        return Membership(self.member, sum(diffuse) - common_count)

    @property
    def correlated(self) -> bool:
        """Whether H is a full matrix."""
        return self.H.ndim == 3

    @property
    def selection(self) -> Float[Tensor, "m q"]:
        """The matrix that places the q diffuse states among all m."""
        source = self.structure if self.unpadded is None else self.unpadded
        return source.selection.astype(self.a1.dtype)

    @property
    def integrated(self) -> Bool[Tensor, " q"] | None:
        """Which columns of `selection` are integrated out. It is None if none is profiled."""
        source = self.structure if self.unpadded is None else self.unpadded
        return source.integrated

    @property
    def with_unknown_roots(self) -> Bool[Tensor, " m"]:
        """Which states are diffuse, disturbed, and carried on by entries of T that may change."""
        source = self.structure if self.unpadded is None else self.unpadded
        return source.with_unknown_roots

    @property
    def steps(self) -> Int[Array, ""] | None:
        """The number of time points before padding, or None if the system is not padded."""
        return None if self.unpadded is None else self.unpadded.steps

    def given_profiled(self) -> "System":
        """Return the system in which the profiled states are known instead of diffuse."""
        unpadded = self.unpadded
        if unpadded is not None and unpadded.integrated is not None:
            selection = unpadded.selection & unpadded.integrated[None]
            return self._replace(unpadded=unpadded._replace(selection=selection, integrated=None))
        structure = self.structure
        diffuse = tuple(
            is_diffuse and state not in structure.profiled
            for state, is_diffuse in enumerate(structure.diffuse)
        )
        return self._replace(structure=dataclasses.replace(structure, diffuse=diffuse, profiled=()))
