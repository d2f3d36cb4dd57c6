"""CLAR with no tuning: lam="auto" and k="auto"."""

import itertools
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
import pandas as pd
from sklearn.cluster import SpectralClustering
from sklearn.datasets import load_digits

import jaxclar
from experiments.context import Context
from experiments.data import yale

Problem = tuple[np.ndarray, np.ndarray]


def _row(data: str, norm: str, runs: pd.DataFrame, **more: Any) -> dict[str, Any]:
    errors = {"runs": len(runs), "mean": runs["error"].mean(), "median": runs["error"].median()}
    return {"data": data, "norm": norm, **errors, **more}


def _digits(context: Context) -> list[dict[str, Any]]:
    X, truth = (part[: 150 if context.quick else None] for part in load_digits(return_X_y=True))
    peer = SpectralClustering(10, affinity="nearest_neighbors", random_state=0)
    found = {"fro": jaxclar.CLAR(10), "none: scikit-learn's spectral clustering": peer}
    errors = {n: 100 * jaxclar.clustering_error(truth, m.fit_predict(X)) for n, m in found.items()}
    return [_row("digits", name, pd.DataFrame({"error": [e]})) for name, e in errors.items()]


def _runs(
    problems: Iterable[Problem], estimate_k: bool = False, keys: int = 1, **settings: Any
) -> pd.DataFrame:
    """A plain loop, as a user would write it."""
    rows = []
    for (X, truth), key in itertools.product(problems, map(jax.random.key, range(keys))):
        k = len(np.unique(truth))
        with warnings.catch_warnings(action="ignore", category=jaxclar.DataWarning):
            found = jaxclar.cluster(X, "auto" if estimate_k else k, key=key, **settings)
        error = 100 * jaxclar.clustering_error(truth, found.labels)
        rows.append({"k": k, "right": 100 * (int(found.k) == k), "error": error})
    return pd.DataFrame(rows)


def automatic(context: Context) -> None:
    """The error with lam chosen, and how often the estimate of k is right."""
    motions, images = [(one.X, one.truth) for one in context.motions()], context.faces()

    def faces(chosen: list[yale.Subjects]) -> Iterable[Problem]:
        return (
            (yale.trial_matrix(images, s, np.float32), yale.trial_truth(images, s)) for s in chosen
        )

    everyone = [tuple(range(4 if context.quick else yale.SUBJECTS))]
    rows = [
        _row("Hopkins 155", "fro", _runs(motions, keys=3)),
        _row("38 faces", "fro", _runs(faces(everyone), keys=3)),
    ]
    for norm in ("fro", "l1", "l21"):
        for chosen in (context.trials(10), context.trials(2, 40)):
            runs = _runs(faces(chosen), norm=norm, keys=3 if norm == "fro" else 1)
            rows.append(_row(f"{len(chosen[0])} faces", norm, runs))
    context.write("automatic", pd.DataFrame(rows + _digits(context)))

    mixed, rows = [subjects for size in yale.SIZES for subjects in context.trials(size, 10)], []
    for data, problems in (("Hopkins 155", motions), ("faces", faces(mixed))):
        table = _runs(problems, estimate_k=True)
        for k, part in [*table.groupby("k"), ("all", table)]:
            rows.append(_row(data, "fro", part, k=k, right=part["right"].mean()))
    context.write("automatic_k", pd.DataFrame(rows))
