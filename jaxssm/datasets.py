"""Six published data sets, each as a dict of NumPy columns. Months are `datetime64[M]`."""

import csv
from importlib import resources

import numpy as np

__all__ = ["airline", "mcycle", "nile", "salmonella", "seatbelts", "sleepstudy"]


def _read(name: str, **types: str) -> dict[str, np.ndarray]:
    text = (resources.files("jaxssm") / "_data" / f"{name}.csv").read_text(encoding="utf-8")
    header, *rows = csv.reader(text.splitlines())
    columns = zip(header, zip(*rows, strict=True), strict=True)
    return {key: np.array(cells).astype(types.get(key, "float64")) for key, cells in columns}


def nile() -> dict[str, np.ndarray]:
    """The yearly flow of the Nile at Aswan, 1871 to 1970: `year`, `flow`. From Cobb (1978)."""
    return _read("nile", year="int64")


def seatbelts() -> dict[str, np.ndarray]:
    """Monthly road casualties in Great Britain, 1969 to 1984. From Harvey and Durbin (1986).

    The columns are `month`, `DriversKilled`, `drivers`, `front`, `rear`, `kms`, `PetrolPrice`,
    `VanKilled`, and `law`, which is 1 once front seat belts were compulsory.
    """
    return _read("seatbelts", month="datetime64[M]")


def airline() -> dict[str, np.ndarray]:
    """Monthly airline passengers in thousands, 1949 to 1960: `month`, `passengers`.

    From Box and Jenkins (1976).
    """
    return _read("airline", month="datetime64[M]")


def sleepstudy() -> dict[str, np.ndarray]:
    """Reaction times of 18 people over 10 days of little sleep: `Reaction`, `Days`, `Subject`.

    From Belenky et al. (2003).
    """
    return _read("sleepstudy", Subject="int64")


def mcycle() -> dict[str, np.ndarray]:
    """Head acceleration in a simulated motorcycle crash: `times`, `accel`.

    From Silverman (1985).
    """
    return _read("mcycle")


def salmonella() -> dict[str, np.ndarray]:
    """Revertant colonies of salmonella at doses of quinoline: `dose`, `colonies`.

    From Margolin et al. (1981).
    """
    return _read("salmonella")
