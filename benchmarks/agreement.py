"""Whether a peer's answer is ours."""

from typing import NamedTuple

import numpy as np

# Errors are relative to the largest entry of each array.
EXACT = {"loglik": 1e-7, "gradient": 1e-4, "mean": 1e-5, "cov": 1e-5}
# At its default tolerance KFAS stops short of the mode, which costs up to 2e-7 in loglik.
LAPLACE = {**EXACT, "loglik": 1e-6}
MONTE_CARLO = {"loglik": 1e-4, "gradient": 5e-2}
OPTIMUM = 1e-3

METHOD = (
    "The check is the largest difference from our answer, relative to each array's largest "
    f"entry. It must be below {EXACT['loglik']:.0e} for the log-likelihood "
    f"({LAPLACE['loglik']:.0e} by the Laplace approximation), "
    f"{EXACT['gradient']:.0e} for its gradient and {EXACT['mean']:.0e} for smoothed states. For "
    "a fit it is our optimum minus our log-likelihood at the peer's estimates, which must be "
    f"above -{OPTIMUM}."
)


class Check(NamedTuple):
    passed: bool
    text: str

    def __str__(self):
        return self.text if self.passed else f"**FAILED** {self.text}"


def tolerances(case, task):
    if task.startswith("sampled"):
        return MONTE_CARLO
    return EXACT if case.gaussian else LAPLACE


def relative_error(actual, expected):
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    return np.max(abs(actual.reshape(expected.shape) - expected)) / np.max(abs(expected))


def compare(ours, theirs, limits):
    errors = {name: relative_error(theirs[name], ours[name]) for name in ours}
    failed = [name for name, error in errors.items() if not error <= limits[name]]
    if failed:
        return Check(False, ", ".join(f"{name} {errors[name]:.0e}" for name in failed))
    return Check(True, f"{max(errors.values()):.0e}")


def compare_optima(fit, their_loglik):
    gain = fit["loglik"] - their_loglik
    text = f"{gain:+.1e}" + ("" if fit["converged"] else ", ours did not converge")
    return Check(fit["converged"] and gain >= -OPTIMUM, text)
