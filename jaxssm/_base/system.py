"""The matrices that a model hands to the engine."""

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
    """What is known of a system's matrices before their values are.

    Attributes:
        diffuse: One flag a state.
        pattern: The bytes of an m x m float64 array: T where it is a known constant, and
            NaN elsewhere.
        disturbed: The states that a disturbance can reach directly.
        independent: Whether R Q R' is diagonal whatever the parameters.
        independent_eta: Whether Q is.
        profiled: The diffuse states that the likelihood maximises out instead of integrating.
        common: The diffuse states that all members of a panel have in common. They are constant.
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
        """The columns of `selection` that are not profiled, unless none is."""
        q = sum(self.diffuse)
        return np.arange(q) < q - len(self.profiled) if self.profiled else None


class UnpaddedSizes(NamedTuple):
    """The part of a padded system that is real, which is known only at run time.

    Attributes:
        selection: Marks the state of each diffuse column. Unused columns are all false.
        integrated: As in `Structure`.
        moves: For T and Z, whose gradients are costly, whether any parameter moves them.
    """

    steps: Int[Array, ""]
    states: Int[Array, ""]
    disturbances: Int[Array, ""]
    selection: Bool[Array, "m m"]
    integrated: Bool[Array, " m"] | None
    moves: dict[str, Bool[Tensor, ""]]


class System(NamedTuple):
    """A linear Gaussian system. Time axes have length 1 where a matrix is constant.

    W is R Q R'. H has rank 2 when it is diagonal by construction. P1 is zero in the rows and
    columns of diffuse states. `reach` is `first_reach` of Z and T, which sets scales. A system
    that is padded to a size class has an `unpadded`, and a structure that knows nothing. One that
    is a single series of a panel has its number as `member`.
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
        """The panel that it belongs to, if any."""
        diffuse, common = self.structure.diffuse, self.structure.common
        return Membership(self.member, sum(diffuse) - sum(diffuse[j] for j in common))

    @property
    def correlated(self) -> bool:
        """Whether H is a full matrix."""
        return self.H.ndim == 3

    @property
    def selection(self) -> Float[Tensor, "m q"]:
        """The matrix that places the q diffuse states among all m."""
        known = self.structure if self.unpadded is None else self.unpadded
        return known.selection.astype(self.a1.dtype)

    @property
    def integrated(self) -> Bool[Tensor, " q"] | None:
        """The columns of `selection` that are not profiled, unless none is."""
        return (self.structure if self.unpadded is None else self.unpadded).integrated

    def given_profiled(self) -> "System":
        """The system in which the profiled states are known."""
        structure, unpadded = self.structure, self.unpadded
        if unpadded is not None and unpadded.integrated is not None:
            selection = unpadded.selection & unpadded.integrated[None]
            return self._replace(unpadded=unpadded._replace(selection=selection, integrated=None))
        diffuse = tuple(x and j not in structure.profiled for j, x in enumerate(structure.diffuse))
        return self._replace(structure=dataclasses.replace(structure, diffuse=diffuse, profiled=()))

    @property
    def steps(self) -> Int[Array, ""] | None:
        """How many time points are real, if the rest are padding."""
        return None if self.unpadded is None else self.unpadded.steps
