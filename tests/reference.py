"""Load the reference cases: models with data, and results from outside jaxssm.

Most are in `reference_cases/`, whose README describes them. The others use data that the project
does not distribute, and are read from the folder that JAXSSM_REFERENCE names.
"""

import json
import os
from pathlib import Path

import numpy as np
import pytest

import jaxssm as ssm

COMMITTED = Path(__file__).with_name("reference_cases")
FOLDER = Path(os.environ["JAXSSM_REFERENCE"]) if os.environ.get("JAXSSM_REFERENCE") else None

needs_reference = pytest.mark.skipif(
    FOLDER is None,
    reason="these data are kept outside the repository, and JAXSSM_REFERENCE is not set",
)

# One skipped parameter stands for the cases that cannot be read, so that the report shows the gap.
OUTSIDE_CASES = [] if FOLDER else [pytest.param(None, id="outside", marks=needs_reference)]

FAMILIES = {
    "gaussian": ssm.Gaussian,
    "poisson": ssm.Poisson,
    "binomial": ssm.Binomial,
    "gamma": ssm.Gamma,
    "negative binomial": ssm.NegativeBinomial,
}


def read_index(folder):
    """Return the entries of a folder's cases by name, each with the path of its arrays."""
    index = json.loads((folder / "index.json").read_text())
    return {name: {**case, "path": folder / f"{name}.npz"} for name, case in index.items()}


# A case that is in both places is read from the repository, as it is in a fresh clone.
INDEX = (read_index(FOLDER) if FOLDER else {}) | read_index(COMMITTED)


def names(group, gaussian=True):
    """Return the cases of the set "open" or "hard", as the parameters of a test."""
    chosen = [
        name
        for name, case in INDEX.items()
        if case["set"] == group and (set(case["distribution"]) == {"gaussian"}) == gaussian
    ]
    return chosen + OUTSIDE_CASES


def arrays(name):
    """Return all the arrays of a case, under KFAS's names."""
    with np.load(INDEX[name]["path"]) as stored:
        return dict(stored)


def load(name, dtype=np.float64):
    """Return a case's model, its data, its arrays and its scalar results."""
    case = arrays(name)
    converted = {key: value.astype(dtype) for key, value in case.items()}
    matrices = {key: converted[key] for key in ("Z", "T", "R", "Q", "a1", "P1")}
    if "H" in case:
        matrices["H"] = converted["H"]
    else:
        matrices["family"] = family_of(INDEX[name]["distribution"], converted["u"])
    model = ssm.StateSpace(**matrices, diffuse=np.diag(case["P1inf"]) > 0)
    return model, converted["y"], case, INDEX[name]["values"]


def family_of(kinds, u):
    """Return one family if all the series are of one kind, and otherwise one for each series."""
    if len(set(kinds)) == 1:
        return FAMILIES[kinds[0]](u)
    return [FAMILIES[kind](column) for kind, column in zip(kinds, u.T, strict=True)]


def table(name):
    """Return one of the tables that are kept outside the repository, beside the cases."""
    return np.genfromtxt(FOLDER.parent / "data" / f"{name}.csv", delimiter=",", names=True)


def assert_near(actual, expected, tolerance):
    """Assert agreement where the reference is finite, relative to its largest entry."""
    finite = np.isfinite(expected)
    assert np.shape(actual) == expected.shape
    if finite.any():
        largest = abs(expected[finite]).max()
        np.testing.assert_allclose(
            np.asarray(actual)[finite], expected[finite], rtol=0, atol=tolerance * largest
        )


def mostly_slow(cases, *kept):
    """Return the cases with the mark `slow`, except those in `kept` and those with a mark."""
    marked = type(pytest.param())
    return [
        x if x in kept or isinstance(x, marked) else pytest.param(x, marks=pytest.mark.slow)
        for x in cases
    ]
