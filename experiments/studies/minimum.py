"""Five rank surrogates over lam, under the paper's schedule and at the minimum."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

import jaxclar
from experiments.context import Context
from experiments.data import yale
from experiments.figures.curves import redraw
from experiments.protocols import FACE_LAM, MOTION_LAM, sweep_motions
from experiments.studies.surrogates import SURROGATES
from jaxclar.penalties import Penalty

_MOTION_LAMS = [MOTION_LAM * 3.0**power for power in range(-3, 3)]
_FACE_LAMS = [FACE_LAM * 3.0**power for power in range(-1, 4)]
_FACE_TRIALS = (0, 1, 2), (10, 11, 12)
_MOST_ITERATIONS = 1000  # of a search for the minimum on faces
_WAYS = {"the paper's schedule": False, "the minimum": True}


def _objective(rank: Penalty, lam: float, X: np.ndarray, exact: bool) -> tuple[float, bool]:
    """Return the objective with the Frobenius norm, and whether the solver converged."""
    sol = jaxclar.solve(X, lam, rank=rank, exact=exact, max_iter=100, history=True)
    return np.asarray(sol.history.objective)[int(sol.n_iter) - 1], bool(sol.converged)  # type: ignore[union-attr]


def _on_motions(context: Context, lams: list[float]) -> Iterator[dict[str, Any]]:
    for (name, rank), (way, exact) in itertools.product(SURROGATES.items(), _WAYS.items()):
        runs = sweep_motions(context, f"minimum-{name}-{exact}", rank=rank, exact=exact, lam=lams)
        for lam, error in runs.groupby("lam")["error"].mean().items():
            each = [_objective(rank, lam, motion.X, exact) for motion in context.motions()]
            objective, converged = np.mean(each, axis=0)
            figures = dict(error=error, objective=objective, converged=converged)
            yield dict(data="Hopkins 155", method=name, way=way, lam=lam, **figures)


def _on_faces(context: Context, lams: list[float]) -> Iterator[dict[str, Any]]:
    points = itertools.product(_FACE_TRIALS, SURROGATES.items(), _WAYS.items(), lams)
    for subjects, (name, rank), (way, exact), lam in tqdm(list(points), leave=False):
        X = yale.trial_matrix(context.faces(), subjects, np.dtype(context.precision or "float64"))
        limit = _MOST_ITERATIONS if exact else None
        sol = jaxclar.solve(X, lam, "l1", rank=rank, exact=exact, max_iter=limit)
        labels = jaxclar.ncut(jaxclar.affinity(sol), len(subjects))
        error = 100 * jaxclar.clustering_error(yale.trial_truth(context.faces(), subjects), labels)
        objective = _of_leading(rank, sol.Z) + lam * np.abs(X - X @ sol.Z).sum()
        figures = dict(error=error, objective=float(objective), converged=float(sol.converged))
        yield dict(
            data=f"faces {yale.trial_name(subjects)}", method=name, way=way, lam=lam, **figures
        )


def _of_leading(rank: Penalty, Z: Any) -> float:
    """Return a surrogate without the singular values that only the tolerance has left."""
    s = np.linalg.svd(Z, compute_uv=False)
    return float(rank.value(np.diag(s * (s > 1e-3))))


def minimum(context: Context) -> None:
    """Write the error and the objective of every run, and draw them."""
    step = 4 if context.quick else 1
    rows = [*_on_motions(context, _MOTION_LAMS[::step]), *_on_faces(context, _FACE_LAMS[::step])]
    context.write("minimum", pd.DataFrame(rows))
    redraw(context.out, "minimum")
