"""The reference cases, read in place from the folder that JAXSSM_REFERENCE names."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

import jaxssm as ssm

FOLDER = Path(os.environ["JAXSSM_REFERENCE"]) if os.environ.get("JAXSSM_REFERENCE") else None
INDEX = json.loads((FOLDER / "index.json").read_text()) if FOLDER else {}
WHY = "JAXSSM_REFERENCE does not name the folder of reference cases"
needs_reference = pytest.mark.skipif(FOLDER is None, reason=WHY)

FAMILIES = {
    "gaussian": ssm.Gaussian,
    "poisson": ssm.Poisson,
    "binomial": ssm.Binomial,
    "gamma": ssm.Gamma,
    "negative binomial": ssm.NegativeBinomial,
}


def names(group, gaussian=True):
    chosen = [
        name
        for name, case in INDEX.items()
        if case["set"] == group and (set(case["distribution"]) == {"gaussian"}) == gaussian
    ]
    return chosen or [pytest.param(None, marks=pytest.mark.skip(reason=WHY))]


def arrays(name):
    with np.load(FOLDER / f"{name}.npz") as stored:
        return dict(stored)


def load(name, dtype=np.float64):
    """The model, its data, its arrays and its scalar results."""
    case = arrays(name)
    given = {key: value.astype(dtype) for key, value in case.items()}
    matrices = {key: given[key] for key in ("Z", "T", "R", "Q", "a1", "P1")}
    if "H" in case:
        matrices["H"] = given["H"]
    else:
        kinds = INDEX[name]["distribution"]
        families = [FAMILIES[kind](u) for kind, u in zip(kinds, given["u"].T, strict=True)]
        matrices["family"] = families if len(set(kinds)) > 1 else FAMILIES[kinds[0]](given["u"])
    model = ssm.StateSpace(**matrices, diffuse=np.diag(case["P1inf"]) > 0)
    return model, given["y"], case, INDEX[name]["values"]


def table(name):
    return np.genfromtxt(FOLDER.parent / "data" / f"{name}.csv", delimiter=",", names=True)


def assert_near(actual, expected, tolerance):
    """Agreement where the reference is finite, relative to its largest entry."""
    finite = np.isfinite(expected)
    assert np.shape(actual) == expected.shape
    if finite.any():
        largest = abs(expected[finite]).max()
        np.testing.assert_allclose(
            np.asarray(actual)[finite], expected[finite], rtol=0, atol=tolerance * largest
        )


def mostly_slow(cases, *kept):
    """The cases, of which all but those that are kept are marked as slow."""
    marked = type(pytest.param())
    return [
        x if x in kept or isinstance(x, marked) else pytest.param(x, marks=pytest.mark.slow)
        for x in cases
    ]
