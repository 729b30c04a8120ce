"""The tasks in KFAS, done and timed by one R process that stays open."""

import atexit
import functools
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from ..ours import DRAWS
from ..timing import Arm

TASKS = "value", "gradient", "smooth", "fit", "sampled-value", "sampled-gradient"
DIFFUSE = True


class R:
    """Runs kfas.R. Commands go by its standard input, and arrays by a temporary file."""

    def __init__(self):
        self._folder = tempfile.TemporaryDirectory()
        self._file = Path(self._folder.name) / "array"
        command = ["Rscript", Path(__file__).with_name("kfas.R"), self._file]
        pipe = subprocess.PIPE
        self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True)
        atexit.register(self._close)

    def _close(self):
        self._process.communicate()
        self._folder.cleanup()

    def run(self, code):
        print(code, file=self._process.stdin, flush=True)
        if "done\n" not in self._process.stdout:
            raise RuntimeError(f"R stopped at `{code}`.")

    def put(self, name, array):
        array = np.atleast_1d(np.asarray(array, float))
        array.ravel("F").tofile(self._file)
        self.run(f"given${name} <- receive({', '.join(map(str, array.shape))})")

    def get(self, code):
        """The numbers of an expression, with the last axis changing fastest."""
        self.run(f"send({code})")
        return np.fromfile(self._file)


session = functools.cache(R)


def _arm(kind, task, arrays):
    r = session()
    r.run("given <- list()")
    for name, array in arrays.items():
        r.put(name, array)
    nsim = DRAWS // 4 if task.startswith("sampled") else 0
    task = task.removeprefix("sampled-")
    # R numbers the jobs, so that several arms can be alive at once.
    job = int(r.get(f"add_job(tasks${task}(models${kind}(given), given, {nsim}))")[0])
    names = {"gradient": ["loglik", "gradient"], "smooth": ["mean", "cov"], "fit": ["theta"]}
    return Arm(
        lambda count: r.get(f"seconds({job}, {count})")[0],
        lambda: {name: r.get(f"answers[[{job}]]${name}") for name in names.get(task, ["loglik"])},
    )


def arm(case, task, proper=False):
    arrays = {name: value for name, value in case.details.items() if name != "options"}
    if case.gaussian:
        system = (case.proper if proper else case.build)(case.theta).state_space(case.y)
        arrays |= {name: getattr(system, name) for name in ("Z", "T", "R", "Q", "H", "P1")}
        arrays["diffuse"] = np.broadcast_to(system.diffuse, len(system.T))
    return _arm(case.kind, task, {**arrays, "y": case.y, "theta": case.theta})


def fit_counts(ys):
    """The time to fit a level and a seasonal to each series of counts, and each optimum."""
    loop = _arm("counts", "fit_each", {"ys": ys})
    return loop.seconds(1), loop.answer()["loglik"]
