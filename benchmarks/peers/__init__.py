"""The other libraries, each imported only if it is installed.

A peer's module has `TASKS`, `DIFFUSE` (whether it has a diffuse start) and `arm(case, task)`.
Its answers follow our conventions: time first, and no 2 pi term for the diffuse observations.
"""

import functools
import importlib
import importlib.metadata
import shutil
import subprocess

NAMES = "statsmodels", "KFAS", "dynamax"


@functools.cache
def version(name):
    """The installed version, or None."""
    if name == "KFAS":
        if shutil.which("Rscript") is None:
            return None
        code = 'cat(format(packageVersion("KFAS")), " on R ", format(getRversion()), sep = "")'
        asked = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True)
        return asked.stdout if asked.returncode == 0 else None
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return None


def load(name):
    return importlib.import_module(f".{name.lower()}", __name__)
