"""Report failures that are known only at run time.

Traced code cannot raise an exception, so it returns an integer status. A verb turns that into a
`Status` or a `StatusError` once its value is known.
"""

import enum

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from .._jax.trees import array_module, numpy_unless_traced


class Status(enum.IntEnum):
    """How a computation ended.

    A verb called eagerly reports a `Status`. Under `jit` or `vmap`, and in a batch, it
    reports an integer array that compares equal to the `Status` of the same value.
    """

    OK = 0
    INVALID_MODEL = 1
    INVALID_DATA = 2
    IMPOSSIBLE_DATA = 3
    NO_MODE = 4
    NOT_CONCAVE = 5
    OVERFLOW = 6
    TOO_FEW_OBSERVATIONS = 7
    EXACT_FIT = 8
    NOT_CONVERGED = 9
    NOT_RUN = 10
    EP_NOT_CONVERGED = 11
    PRECISION_LOST = 12

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]

    def __str__(self) -> str:
        return self.name


_MESSAGES = {
    Status.OK: "The computation succeeded.",
    Status.INVALID_MODEL: (
        "The model is not valid: it has a negative variance, an indefinite covariance, a "
        "stationary start for a process that is not stationary, a family parameter out of "
        "range, or a value that is not finite. Check the values it was built from."
    ),
    Status.INVALID_DATA: (
        "The data are not valid: y is infinite or outside its family's support, or an input "
        "is not finite where y is observed. Set y to NaN in those rows."
    ),
    Status.IMPOSSIBLE_DATA: (
        "The data are impossible under the model: an observation that has zero variance "
        "differs from its prediction. Give the observations or the states some variance."
    ),
    Status.NO_MODE: (
        "The signal has no posterior mode: the likelihood keeps rising as a diffuse state "
        "goes to infinity, as with counts that are all zero or separated binary data. Give "
        "that state a proper prior (P1= or prior_cov=), or remove it."
    ),
    Status.NOT_CONCAVE: (
        "The family's log-density is not concave in the signal at the mode, so Laplace's "
        "method cannot approximate it. Give the model approximation='ep'."
    ),
    Status.OVERFLOW: "The recursions overflowed. Check T for explosive roots, and use float64.",
    Status.TOO_FEW_OBSERVATIONS: (
        "Too few observations: the diffuse states use them all, and none is left to estimate "
        "parameters from. Supply more data or a smaller model."
    ),
    Status.EXACT_FIT: (
        "The model reproduces the data exactly with every variance at 0, so the likelihood "
        "has no maximum. The returned model has its variances at or next to 0, and can forecast."
    ),
    Status.NOT_CONVERGED: (
        "The fit did not converge, so its estimates are only the best that the search reached. "
        "Call fit on this series alone and outside jit: its warning gives the cause and a remedy."
    ),
    Status.NOT_RUN: (
        "The batch was interrupted before this series was fitted, or a backtest has no such origin "
        "for it."
    ),
    Status.EP_NOT_CONVERGED: (
        "Expectation propagation did not converge: the posterior may have several modes, or be "
        "nearly improper. Give diffuse states a proper prior (P1= or prior_cov=), use float64, or "
        "for a log-concave family use approximation='laplace'."
    ),
    Status.PRECISION_LOST: (
        "The Box-Cox transform cannot hold y in these units: y**boxcox is so far from 1 that "
        "rounding destroys the data, or that their variance is out of the dtype's range. Rescale "
        "y so that its typical value is near 1."
    ),
}


class StatusError(ValueError, RuntimeError):
    """Raised by a verb, called eagerly, whose status is not `Status.OK`."""

    # What the verb knows of the cause, beyond the status.
    _detail = ""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status

    def __str__(self) -> str:
        return f"{self.status.name}: {self.status.message} {self._detail}".rstrip()


def status_if_not(ok: ArrayLike, failure: Status) -> Int[Array, ""]:
    """Return the status OK if `ok` holds everywhere, and `failure` otherwise."""
    xp = array_module(ok)
    return xp.where(xp.all(ok), np.int32(Status.OK), np.int32(failure))


def first_failure(*statuses: Int[Array, ""]) -> Int[Array, ""]:
    """Return the first of `statuses` that is not OK, or OK if there is none."""
    result = statuses[-1]
    for status in reversed(statuses[:-1]):
        result = numpy_unless_traced(statuses).where(status != Status.OK.value, status, result)
    return result


def check_status(status: Array, throw: bool) -> Status | Array:
    """Return a concrete status as a `Status`, and a traced one as it is.

    Raises:
        StatusError: If `throw` is set and a concrete status is not OK.
    """
    if isinstance(status, jax.core.Tracer):
        return status
    known = Status(int(status))
    if throw and known != Status.OK:
        raise StatusError(known)
    return known
