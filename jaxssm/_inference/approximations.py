"""The ways to turn a model into a Gaussian one that the Kalman filter can run.

A verb chooses one of them when it reads its arguments, and passes it on inside a `Method`.
"""

import abc
import dataclasses
from typing import ClassVar, TypeAlias, cast, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.status import first_failure
from .._families.concavity import is_log_concave
from .._families.quadrature import Site
from .._jax.trees import Shape, stop_gradient
from .._kalman.filtering import Checkpoint, Filtered, filter_
from .._kalman.likelihood import Likelihood, likelihood
from .._model.assembly import AssembledModel, Mode
from .._model.forms import Form, families_of, is_gaussian
from .approximating_model import ApproximatingModel, ApproximationInputs, linearise
from .assumed_density import assumed_density_filter
from .ep import find_fixed_point, model_from_sites
from .ep_derivatives import differentiable_sites, ep_likelihood
from .mode import differentiable_mode, log_density_ratio, newton_mode

# Where the search for a mode begins, as `Mode.start` gives it. Where it is NaN, it begins afresh.
ModeStart: TypeAlias = Float[Array, "n p *fields"]

_DRAWS_PER_PASS = 50


class Approximation(abc.ABC):
    """How the posterior of the signal is made Gaussian.

    Attributes:
        name: What a summary calls it.
        passes: Roughly how many passes of the filter it takes.
        is_recursive: Whether one forward pass gives the posterior given each past. If not, the
            model is approximated anew for each of them.
        averages: Whether a function of the signal is averaged over its posterior. If not, it is
            taken at the mode.
    """

    name: ClassVar[str]
    passes: ClassVar[int]
    is_recursive: ClassVar[bool]
    averages: ClassVar[bool]

    @abc.abstractmethod
    def fresh_start(self, shape: Shape, dtype: np.dtype) -> np.ndarray | None:
        """Return a `ModeStart` that says nothing, or None if there is no mode to search for."""

    @abc.abstractmethod
    def find_mode(self, assembled: AssembledModel, start: ModeStart | None) -> Mode:
        """Search for the centre of the posterior of the signal. The result has no derivatives."""

    @abc.abstractmethod
    def gaussian_model(
        self, assembled: AssembledModel, start: ModeStart | None = None
    ) -> tuple[ApproximatingModel, Mode]:
        """Return the approximating model and its centre, which both have derivatives."""

    @abc.abstractmethod
    def likelihood(
        self, assembled: AssembledModel, start: ModeStart | None
    ) -> tuple[Likelihood, ModeStart | None]:
        """Return the log-likelihood, and where a search for a nearby model can start."""

    @abc.abstractmethod
    def filter(self, assembled: AssembledModel, start: Checkpoint | None) -> Filtered:
        """Run the forward pass of an approximation that `is_recursive`."""


@final
@dataclasses.dataclass(frozen=True)
class Exact(Approximation):
    """No approximation, for a model whose series are all Gaussian."""

    name = "exact"
    passes = 1
    is_recursive = True
    averages = False

    def fresh_start(self, shape: Shape, dtype: np.dtype) -> None:
        return None

    def find_mode(self, assembled: AssembledModel, start: ModeStart | None) -> Mode:
        """Return a signal of 0, since a Gaussian density is its own expansion at any point."""
        return Mode(jnp.zeros_like(assembled.y), jnp.int32(0), assembled.status)

    def gaussian_model(
        self, assembled: AssembledModel, start: ModeStart | None = None
    ) -> tuple[ApproximatingModel, Mode]:
        mode = self.find_mode(assembled, start)
        zero = mode.signal
        itself = ApproximatingModel(
            assembled.system,
            assembled.y,
            signal=zero,
            slope=zero,
            curvature=zero,
            concave=jnp.array(True),
        )
        return itself, mode

    def likelihood(
        self, assembled: AssembledModel, start: ModeStart | None
    ) -> tuple[Likelihood, None]:
        return likelihood(assembled.system, assembled.y), None

    def filter(self, assembled: AssembledModel, start: Checkpoint | None) -> Filtered:
        return filter_(assembled.system, assembled.y, start)


@final
@dataclasses.dataclass(frozen=True)
class Laplace(Approximation):
    """Laplace's method, which matches the curvature at the mode (DK 10.6).

    Attributes:
        expected: Whether the expected information stands in for the observed curvature.
    """

    expected: bool = False

    name = "Laplace"
    passes = 3
    is_recursive = False
    averages = False

    def fresh_start(self, shape: Shape, dtype: np.dtype) -> np.ndarray:
        return np.full(shape, np.nan, dtype)

    def find_mode(self, assembled: AssembledModel, start: ModeStart | None) -> Mode:
        return assembled.mode or newton_mode(*stop_gradient((inputs_of(assembled), start)))

    def gaussian_model(
        self, assembled: AssembledModel, start: ModeStart | None = None
    ) -> tuple[ApproximatingModel, Mode]:
        inputs = inputs_of(assembled)
        mode = differentiable_mode(inputs, self.find_mode(assembled, start))
        status = first_failure(assembled.status, mode.status)
        return linearise(inputs, mode.signal, self.expected), mode._replace(status=status)

    def likelihood(
        self, assembled: AssembledModel, start: ModeStart | None
    ) -> tuple[Likelihood, ModeStart]:
        gaussian, mode = self.gaussian_model(assembled, start)
        return likelihood_at_mode(assembled, gaussian, mode), mode.start

    def filter(self, assembled: AssembledModel, start: Checkpoint | None) -> Filtered:
        raise NotImplementedError("Laplace's approximation depends on all the data.")


@final
@dataclasses.dataclass(frozen=True)
class ExpectationPropagation(Approximation):
    """EP, which matches the mean and variance of each signal."""

    name = "EP"
    passes = 10
    is_recursive = True
    averages = True

    def fresh_start(self, shape: Shape, dtype: np.dtype) -> np.ndarray:
        return np.full((*shape, len(Site._fields)), np.nan, dtype)

    def find_mode(self, assembled: AssembledModel, start: ModeStart | None) -> Mode:
        return assembled.mode or find_fixed_point(*stop_gradient((inputs_of(assembled), start)))

    def gaussian_model(
        self, assembled: AssembledModel, start: ModeStart | None = None
    ) -> tuple[ApproximatingModel, Mode]:
        inputs = inputs_of(assembled)
        mode = self.find_mode(assembled, start)
        sites = differentiable_sites(inputs, sites=cast(Site, mode.sites))
        status = first_failure(assembled.status, mode.status)
        return model_from_sites(inputs, sites), mode._replace(
            signal=sites.mean, sites=sites, status=status
        )

    def likelihood(
        self, assembled: AssembledModel, start: ModeStart | None
    ) -> tuple[Likelihood, ModeStart]:
        mode = self.find_mode(assembled, start)
        approximate = ep_likelihood(inputs_of(assembled), cast(Site, mode.sites))
        return _given_mode(approximate, mode), mode.start

    def filter(self, assembled: AssembledModel, start: Checkpoint | None) -> Filtered:
        """Run the Kalman filter on the sites of assumed density filtering."""
        gaussian, correction = assumed_density_filter(inputs_of(assembled), start)
        return filter_(gaussian.system, gaussian.y, start).plus_loglik(correction)


def approximation_for(model: Form, expected: bool = False) -> Approximation:
    """Return the approximation that a model asks for, or else the one that suits its families."""
    if is_gaussian(model):
        return Exact()
    if model.approximation is None:
        uses_ep = not all(map(is_log_concave, families_of(model)))
    else:
        uses_ep = model.approximation == "ep"
    if not uses_ep:
        return Laplace(expected)
    if expected:
        raise ValueError(
            "information='expected' belongs to Laplace's method, and this model is approximated "
            "by expectation propagation. Drop it, or give the model approximation='laplace'."
        )
    return ExpectationPropagation()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Method:
    """How a posterior or a likelihood is to be computed.

    Attributes:
        draws: How many importance draws correct the approximation.
        antithetic: Whether those are balanced in location and scale.
        marginal: Whether the likelihood is the marginal one. A fit decides if it is None.
        whitened: Whether the marginal term is taken from whitened loadings, as in
            `pole_correction`. Only a fit's search asks for that.
    """

    approximation: Approximation
    draws: int = 0
    antithetic: bool = True
    marginal: bool | None = False
    whitened: bool = False

    @property
    def is_recursive(self) -> bool:
        """Whether one forward pass gives the posterior given each past."""
        return self.approximation.is_recursive and not self.draws

    @property
    def passes(self) -> float:
        """Roughly how many passes of the filter and smoother one posterior takes."""
        return self.approximation.passes + self.draws / _DRAWS_PER_PASS

    def without_draws(self) -> "Method":
        """Return the same method with the approximation left uncorrected."""
        return dataclasses.replace(self, draws=0, antithetic=True)


def inputs_of(assembled: AssembledModel) -> ApproximationInputs:
    """Return the part of a model that its approximation depends on."""
    return ApproximationInputs(assembled.system, assembled.observations, assembled.y)


def likelihood_at_mode(
    assembled: AssembledModel, gaussian: ApproximatingModel, mode: Mode
) -> Likelihood:
    """Return the Gaussian model's likelihood, times the density ratio at its mode (DK 11.6)."""
    approximate = likelihood(gaussian.system, gaussian.y)
    ratio = jnp.sum(log_density_ratio(inputs_of(assembled), gaussian))
    return _given_mode(approximate._replace(value=approximate.value + ratio), mode)


def _given_mode(approximate: Likelihood, mode: Mode) -> Likelihood:
    """Add the status of the mode."""
    status = first_failure(mode.status, approximate.status)
    return approximate._replace(status=status)
