"""The table of one model: each task raced against each peer, and the answers checked."""

import functools

import numpy as np

import jaxssm as ssm

from . import agreement, ours, peers, report, timing
from .report import duration, ratio

METHOD = (
    "A ratio is the peer's time over ours, so above 1 we are faster. Our values, gradients and "
    "smoothed states (means and covariances) are jitted functions of the parameters and y; a fit "
    "is a plain call of `fit`. Every library builds its model object outside the timing. A "
    "gradient includes the value: KFAS takes central differences, 2k + 1 evaluations for k "
    "parameters, with `check.model = FALSE`, timed inside R. It fits by `optim`'s BFGS. "
    f"{timing.METHOD} {agreement.METHOD}"
)
COLUMNS = "row", "jaxssm", "peer", "its time", "ratio", "jaxssm cold", "its cold", "cold ratio"


def tables(rows, cases, peer_names, quick):
    """Print a table for each case that `rows` name, and return the rows that failed."""
    installed, failures = [name for name in peer_names if peers.version(name)], []
    for name, make in cases.items():
        tasks = [row.split("/")[1] for row in rows if row.split("/")[0] == name]
        if not tasks:
            continue
        case = make()
        report.paragraph(f"**{name}**: {case.about}.")
        report.header(*COLUMNS, "check")
        for task in tasks:
            if not _row(f"{name}/{task}", case, task, installed, quick):
                failures.append(f"{name}/{task}")
    return failures


def _row(label, case, task, peer_names, quick):
    modules = {name: peers.load(name) for name in peer_names}
    theirs = {name: peer.arm(case, task) for name, peer in modules.items() if task in peer.TASKS}
    own = ours.arm(case, task)
    times = timing.race({"jaxssm": own, **theirs}, quick)
    cold, warm = times["jaxssm"]
    checks = dict(_checks(case, task, own, theirs))
    for name, check in checks.items():
        peer = times[name]
        warm_cells = duration(warm), name, duration(peer.warm), ratio(peer.warm, warm)
        cold_cells = duration(cold), duration(peer.cold), ratio(peer.cold, cold)
        report.row(label, *warm_cells, *cold_cells, check)
    if not checks:
        report.row(label, duration(warm), "none", "", "", duration(cold), "", "", "")
    return all(check.passed for check in checks.values())


def _checks(case, task, own, theirs):
    tolerances = agreement.tolerances(case, task)
    our_proper = functools.cache(lambda: _answer(ours.arm(case, task, proper=True)))
    for name, arm in theirs.items():
        peer = peers.load(name)
        if task == "fit":
            reached = float(ssm.loglik(case.build(arm.answer()["theta"]), case.y))
            check = agreement.compare_optima(own.answer(), reached)
        elif not peer.DIFFUSE:
            check = agreement.compare(our_proper(), arm.answer(), tolerances)
        else:
            check = agreement.compare(own.answer(), arm.answer(), tolerances)
            if case.fragile and not check.passed and _finite(own.answer()):
                their_proper = _answer(peer.arm(case, task, proper=True))
                passed, text = agreement.compare(our_proper(), their_proper, tolerances)
                check = agreement.Check(passed, f"{text} if proper; **differs** in {check.text}")
        yield name, check


def _finite(answer):
    return all(np.isfinite(array).all() for array in answer.values())


def _answer(arm):
    arm.seconds(1)
    return arm.answer()
