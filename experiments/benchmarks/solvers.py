"""`minimise` beside two general solvers: CVXPY, and SCICO's ADMM."""

import importlib
import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from experiments.benchmarks.measure import Figure, compiled, once, speedup
from experiments.benchmarks.minimum import MOTION_WEIGHTS, Case, cases, middle_motion
from experiments.context import Context

_TIME_LIMIT = 20  # seconds that SCS may iterate
_WITHIN = 1e-3  # of our objective, which SCICO has to reach


def _in_cvxpy(case: Case) -> tuple[float, str]:
    """Return the objective at CVXPY's answer, and its status."""
    cp = importlib.import_module("cvxpy")
    X, weights, name = case.X, case.weights, case.objective.__name__
    V = cp.Variable(next(iter(case.shapes.values())))
    constraints = [cp.diag(V) == 0] if name == "ssc" else []
    if name == "lrr":
        cost = cp.normNuc(V) + weights["lam"] * cp.sum(cp.norm(X - X @ V, axis=0))
    elif name == "ssc":
        cost = cp.sum(cp.abs(V)) + weights["lam"] * cp.sum_squares(X - X @ V)
    else:
        cost = cp.normNuc(V) + weights["lam"] * cp.sum(cp.abs(X - V))
    problem = cp.Problem(cp.Minimize(cost), constraints)
    with warnings.catch_warnings(action="ignore"):
        problem.solve(cp.SCS, eps=1e-4, time_limit_secs=_TIME_LIMIT)
    return float(cost.value), problem.status


def _against_cvxpy(case: Case, where: str) -> Figure:
    (ours, found), (theirs, (value, status)) = (
        compiled(case.solver()),
        once(lambda: _in_cvxpy(case)),
    )
    note = f"; SCS {status}, {100 * (value / found.objective - 1):+.2g} % from our objective"
    return speedup(f"{case.objective.__name__} on {where}, against CVXPY", theirs, ours, note)


def _against_scico(python: str, case: Case, where: str) -> Figure:
    ours, found = compiled(case.solver())
    numbers = case.weights["lam"], float(found.objective) * (1 + _WITHIN)
    with tempfile.TemporaryDirectory() as folder:
        np.save(data := Path(folder, "X.npy"), case.X)
        script = Path(__file__).with_name("in_scico.py")
        command = list(map(str, (python, "-P", script, data, *numbers)))
        printed = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    above, theirs, count = min(json.loads(printed))
    note = f"; its best of three penalties, {count} iterations, {100 * above:.2g} % above"
    return speedup(f"lrr on {where}, against SCICO", theirs, ours, note)


def solvers(context: Context) -> Iterator[Figure]:
    """CVXPY gets a quarter of a motion's points, since it does not finish on all of them."""
    motion = middle_motion(context)
    few = cases(motion.X[:, ::4], *MOTION_WEIGHTS)
    for case in (few[0], few[1], few[-1]):
        yield _against_cvxpy(case, f"{case.X.shape[1]} points")
    if python := os.environ.get("JAXCLAR_SCICO"):
        yield _against_scico(python, cases(motion.X, *MOTION_WEIGHTS)[0], motion.name)
    else:
        print("  set JAXCLAR_SCICO to a Python that has SCICO, to time that too", file=sys.stderr)
