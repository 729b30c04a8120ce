"""Load the reference cases, which tests/reference_cases/README.md describes."""

import json

import numpy as np

import jaxssm as ssm

from .options import ROOT

COMMITTED = ROOT / "tests" / "reference_cases"

FAMILIES = {
    "poisson": ssm.Poisson,
    "binomial": ssm.Binomial,
    "gamma": ssm.Gamma,
    "negative binomial": ssm.NegativeBinomial,
    "gaussian": ssm.Gaussian,
}


class Reference:
    """The cases in the repository, and those in a further folder if one is given."""

    def __init__(self, folder=None):
        self.index = _read_index(COMMITTED)
        if folder is not None:
            self.index = _read_index(folder) | self.index

    def names(self, group):
        """Return the cases of the set "open" or "hard"."""
        return [name for name, case in self.index.items() if case["set"] == group]

    def is_gaussian(self, name):
        """Return whether every series of a case is Gaussian."""
        return set(self.index[name]["distribution"]) == {"gaussian"}

    def values(self, name):
        """Return the scalar results of a case, such as its log-likelihood."""
        return self.index[name]["values"]

    def load(self, name, dtype):
        """Return the model of a case and its data, in the given precision."""
        with np.load(self.index[name]["path"]) as stored:
            arrays = {key: value.astype(dtype) for key, value in stored.items()}
        given = {key: arrays[key] for key in ("Z", "T", "R", "Q", "a1", "P1")}
        kinds = self.index[name]["distribution"]
        if "H" in arrays:
            given["H"] = arrays["H"]
        elif len(set(kinds)) == 1:
            given["family"] = FAMILIES[kinds[0]](arrays["u"])
        else:
            given["family"] = [FAMILIES[k](u) for k, u in zip(kinds, arrays["u"].T, strict=True)]
        return ssm.StateSpace(**given, diffuse=np.diag(arrays["P1inf"]) > 0), arrays["y"]


def _read_index(folder):
    """Return the entries of a folder's cases by name, each with the path of its arrays."""
    index = json.loads((folder / "index.json").read_text())
    return {name: {**case, "path": folder / f"{name}.npz"} for name, case in index.items()}
