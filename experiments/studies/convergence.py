"""How the iteration converges, and whether its start matters."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

import jaxclar
from experiments.context import Context
from experiments.data import yale
from experiments.figures.curves import redraw
from experiments.protocols import FACE_LAM, MOTION_LAM

# A random J has Gaussian entries of this size over sqrt(n); at 1 it has the norm of I.
_SIZES = {"random, norm of I": 1.0, "random, 10 times that": 10.0}
_SEEDS = 2


def _history(name: str, X: np.ndarray, lam: float, norm: str) -> pd.DataFrame:
    # The flag keeps every product in float64, so that no curve ends on float32's rounding.
    sol = jaxclar.solve(X, lam, norm, history=True, differentiable=True)
    assert sol.history is not None
    columns = {"objective": sol.history.objective, **sol.history.residuals._asdict()}
    table = pd.DataFrame({key: np.asarray(values)[: sol.n_iter] for key, values in columns.items()})
    return table.assign(problem=name, iteration=table.index + 1)


def _starts(
    X: np.ndarray, truth: np.ndarray, width: int, lam: float, norm: str
) -> Iterator[dict[str, Any]]:
    """The problem from J = I and from random starts, padded to `width` samples."""
    (m, n), k = X.shape, len(np.unique(truth))
    data, mask = np.pad(X, ((0, -m % 64), (0, width - n))), np.arange(width) < n
    starts: list[tuple[str, int, Any]] = [("identity", 0, None)]
    for seed in range(_SEEDS):
        J = np.random.default_rng(seed).normal(size=(width, width)) / n**0.5
        starts += [(name, seed, size * J) for name, size in _SIZES.items()]
    for name, seed, start in starts:
        sol = jaxclar.solve(data, lam, norm, mask=mask, start=start)
        if start is None:
            reference = np.asarray(sol.Z)
        labels = jaxclar.ncut(jaxclar.affinity(sol), k, mask=mask)[:n]
        yield {
            "start": name,
            "seed": seed,
            "error": 100 * jaxclar.clustering_error(truth, labels),
            "distance": np.linalg.norm(sol.Z - reference) / np.linalg.norm(reference),
        }


def convergence(context: Context) -> None:
    """Histories of two problems, and random starts on samples of both data sets."""
    motions, faces = context.motions(), context.faces()
    shown = next((m for m in motions if m.name == "cars10"), motions[0])
    subjects = context.trials(5)[0]
    histories = [
        _history(f"Hopkins {shown.name}, fro", shown.X, MOTION_LAM, "fro"),
        _history("5 faces, l1", yale.trial_matrix(faces, subjects), FACE_LAM, "l1"),
    ]
    context.write("convergence", pd.concat(histories), show=False)

    # A random start needs the dense loop, so the sample is every third of the smaller sequences.
    sample = [one for one in motions if one.X.shape[1] <= 256 and len(one.X) <= 64][::3]
    problems = [("Hopkins", one.name, (one.X, one.truth, 256, MOTION_LAM, "fro")) for one in sample]
    for pair in context.trials(2, 10):
        X, truth = yale.trial_matrix(faces, pair), yale.trial_truth(faces, pair)
        problems.append(("faces", yale.trial_name(pair), (X, truth, 128, FACE_LAM, "l1")))
    rows = [
        {"data": data, "problem": name, **row}
        for data, name, arguments in tqdm(problems, leave=False)
        for row in _starts(*arguments)
    ]
    context.write("starts", pd.DataFrame(rows), show=False)
    redraw(context.out, "convergence", "starts")
