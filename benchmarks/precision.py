"""Compare float64 results with the reference cases, and float32 results with float64 ones."""

import functools
import warnings

import jax
import numpy as np

import jaxssm as ssm

from . import agreement, report
from .reference import Reference

ROWS = ["float64", "hard", "float32", "float32-fits"]
QUICK = "nile", "random_full", "van", "five_families", "daily_harmonics", "huge_units"
QUICK_FITS = "Nile, local level", "van, Poisson"
SUMMARY = "quantity", "cases", "median", "worst", "worst case"


def run(rows, options):
    """Print the table of each row, and return the rows that failed their check."""
    failures = []
    tables = {"float64": _float64, "hard": _hard, "float32": _float32}
    chosen = [row for row in rows if row in tables]
    if chosen and options.reference is None:
        report.paragraph(
            "These are the reference cases in tests/reference_cases. JAXSSM_REFERENCE is not set, "
            "so those that are kept outside the repository are left out."
        )
    reference = Reference(options.reference)
    for row in chosen:
        names = reference.names("hard" if row == "hard" else "open")
        if options.quick:
            names = [name for name in names if name in QUICK]
        if not tables[row](reference, names):
            failures.append(row)
    if "float32-fits" in rows and not _fits(options.quick):
        failures.append("float32-fits")
    return failures


@functools.cache
def _loglik(reference, name, dtype):
    """Return the log-likelihood of a case, computed in the given precision."""
    with jax.enable_x64(dtype == np.float64):
        return float(ssm.loglik(*reference.load(name, dtype)))


def _states(reference, name, dtype):
    """Return the smoothed state means of a case, computed in the given precision."""
    with jax.enable_x64(dtype == np.float64):
        result = ssm.smooth(*reference.load(name, dtype), covariances=False, throw=False)
        return np.asarray(result.state.mean)


def _summary(label, errors, limit=np.inf):
    """Print one row for the errors of many cases, and return whether all are within the limit.

    An error that is NaN counts as infinite.
    """
    errors = {name: np.inf if np.isnan(error) else error for name, error in errors.items()}
    worst = max(errors, key=errors.get)
    check = agreement.Check(errors[worst] < limit, f"{errors[worst]:.0e}")
    report.row(label, len(errors), f"{np.median(list(errors.values())):.0e}", check, worst)
    return check.passed


def _float64(reference, names):
    report.paragraph(
        "**float64**: the absolute error of the log-likelihood on the open reference cases. The "
        "Gaussian references come from a 1200-bit filter, and the limit is 1e-8. The others are "
        "KFAS's Laplace approximation, and the limit is 1e-5."
    )
    report.header(*SUMMARY)
    passed = True
    for label, gaussian, limit in (("Gaussian", True, 1e-8), ("non-Gaussian", False, 1e-5)):
        errors = {
            name: abs(_loglik(reference, name, np.float64) - reference.values(name)["loglik"])
            for name in names
            if reference.is_gaussian(name) == gaussian
        }
        passed &= _summary(f"loglik, {label}", errors, limit)
    return passed


def _hard(reference, names):
    report.paragraph(
        "**hard**: the absolute error of the float64 log-likelihood against a 1200-bit filter, "
        "beside that of KFAS's recorded value. The limit is 1e-9."
    )
    report.header("case", "loglik", "jaxssm", "KFAS")
    passed = True
    for name in names:
        exact = reference.values(name)["loglik"]
        kfas = reference.values(name)["kfas_loglik"]
        error = abs(_loglik(reference, name, np.float64) - exact)
        check = agreement.Check(error <= 1e-9, f"{error:.0e}")
        report.row(name, f"{exact:.4f}", check, f"{abs(kfas - exact):.0e}")
        passed &= check.passed
    return passed


def _float32(reference, names):
    report.paragraph(
        "**float32**: the difference from float64 on the open reference cases, with JAX's 64-bit "
        "types off. It includes the rounding of the inputs. The error of the smoothed states is "
        "relative to the largest of them. Only a result that is not finite fails."
    )
    absolute = {}
    relative = {}
    states = {}
    for name in names:
        single = _loglik(reference, name, np.float32)
        double = _loglik(reference, name, np.float64)
        absolute[name] = abs(single - double)
        relative[name] = abs(single / double - 1)
        states[name] = agreement.relative_error(
            _states(reference, name, np.float32), _states(reference, name, np.float64)
        )
    report.header(*SUMMARY)
    rows = {"loglik, absolute": absolute, "loglik, relative": relative, "smoothed states": states}
    passed = [_summary(label, errors) for label, errors in rows.items()]
    return all(passed)


def _standard_models(dtype):
    """Return four textbook models by name, each with its data in the given precision."""
    flow = ssm.datasets.nile()["flow"]
    belts = ssm.datasets.seatbelts()
    passengers = np.log(ssm.datasets.airline()["passengers"])
    law = ssm.Regression({"law": belts["law"].astype(dtype)})
    van = ssm.Model(law + ssm.Trend() + ssm.Seasonal(12, variance=0), ssm.Poisson())
    arima = ssm.Model(ssm.ARIMA((0, 1, 1), (0, 1, 1, 12)), ssm.Gaussian(0))
    models = {
        "Nile, local level": (ssm.Model(ssm.Trend()), flow),
        "van, Poisson": (van, belts["VanKilled"]),
        "airline, structural": (ssm.Model(ssm.Trend(2) + ssm.Seasonal(12)), passengers),
        "airline, ARIMA": (arima, passengers),
    }
    return {name: (model, y.astype(dtype)) for name, (model, y) in models.items()}


def _fits(quick):
    report.paragraph(
        "**float32-fits**: default fits in float32, which must converge. The shortfall is the "
        "float64 optimum minus the float64 log-likelihood at the float32 estimates. The last "
        "column is the largest difference of an estimate, relative to the largest estimate."
    )
    report.header("model", "status", "steps", "steps in float64", "shortfall", "estimates")
    passed = True
    models = _standard_models(np.float64)
    for name in QUICK_FITS if quick else models:
        model, y = models[name]
        with warnings.catch_warnings(action="ignore", category=ssm.ConvergenceWarning):
            double = ssm.fit(model, y)
            with jax.enable_x64(False):
                single = ssm.fit(*_standard_models(np.float32)[name], throw=False)
        params = {key: np.asarray(value, np.float64) for key, value in single.params.items()}
        shortfall = float(double.loglik - ssm.loglik(model.with_params(params), y))
        error = agreement.relative_error(_flat(params), _flat(double.params))
        check = agreement.Check(single.converged, single.status.name)
        steps = int(single.iterations), int(double.iterations)
        report.row(name, check, *steps, f"{shortfall:.0e}", f"{error:.0e}")
        passed &= check.passed
    return passed


def _flat(params):
    return np.concatenate([np.ravel(params[key]) for key in sorted(params)])
