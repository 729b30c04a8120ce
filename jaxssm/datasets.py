"""Six small published data sets, for examples and tests.

Each function returns a dict from column names to NumPy arrays, which `pandas.DataFrame` accepts.
Months have the type `datetime64[M]`.
"""

import csv
from importlib import resources

import numpy as np

__all__ = ["airline", "mcycle", "nile", "salmonella", "seatbelts", "sleepstudy"]


def nile() -> dict[str, np.ndarray]:
    """Return the yearly flow of the Nile at Aswan, 1871 to 1970.

    The columns are `year` and `flow`. The data are from Cobb (1978).
    """
    return _read_csv("nile", year="int64")


def seatbelts() -> dict[str, np.ndarray]:
    """Return monthly road casualties in Great Britain, 1969 to 1984.

    The columns are `month`, `DriversKilled`, `drivers`, `front`, `rear`, `kms`, `PetrolPrice`,
    `VanKilled`, and `law`, which is 1 once front seat belts were compulsory. The data are from
    Harvey and Durbin (1986).
    """
    return _read_csv("seatbelts", month="datetime64[M]")


def airline() -> dict[str, np.ndarray]:
    """Return monthly numbers of airline passengers, in thousands, 1949 to 1960.

    The columns are `month` and `passengers`. The data are from Box and Jenkins (1976).
    """
    return _read_csv("airline", month="datetime64[M]")


def sleepstudy() -> dict[str, np.ndarray]:
    """Return the reaction times of 18 people over 10 days of restricted sleep.

    The columns are `Reaction`, `Days` and `Subject`. The data are from Belenky et al. (2003).
    """
    return _read_csv("sleepstudy", Subject="int64")


def mcycle() -> dict[str, np.ndarray]:
    """Return the acceleration of the head in a simulated motorcycle crash.

    The columns are `times` and `accel`. The data are from Silverman (1985).
    """
    return _read_csv("mcycle")


def salmonella() -> dict[str, np.ndarray]:
    """Return counts of revertant colonies of salmonella at several doses of quinoline.

    The columns are `dose` and `colonies`. The data are from Margolin et al. (1981).
    """
    return _read_csv("salmonella")


def _read_csv(name: str, **dtypes: str) -> dict[str, np.ndarray]:
    """Read a packaged table. A column is float64 unless `dtypes` gives it another type."""
    path = resources.files("jaxssm") / "_data" / f"{name}.csv"
    header, *rows = csv.reader(path.read_text(encoding="utf-8").splitlines())
    columns = zip(*rows, strict=True)
    return {
        heading: np.array(cells).astype(dtypes.get(heading, "float64"))
        for heading, cells in zip(header, columns, strict=True)
    }
