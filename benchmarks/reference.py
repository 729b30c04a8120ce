"""The reference cases, read in place from their folder."""

import json

import numpy as np

import jaxssm as ssm

FAMILIES = {
    "poisson": ssm.Poisson,
    "binomial": ssm.Binomial,
    "gamma": ssm.Gamma,
    "negative binomial": ssm.NegativeBinomial,
    "gaussian": ssm.Gaussian,
}


class Reference:
    def __init__(self, folder):
        self.folder = folder
        self.index = json.loads((folder / "index.json").read_text())

    def names(self, group):
        """The cases of the set "open" or "hard"."""
        return [name for name, case in self.index.items() if case["set"] == group]

    def is_gaussian(self, name):
        return set(self.index[name]["distribution"]) == {"gaussian"}

    def values(self, name):
        return self.index[name]["values"]

    def load(self, name, dtype):
        """The model and its data."""
        with np.load(self.folder / f"{name}.npz") as stored:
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
