"""CLAR with no tuning: lam="auto" and k="auto"."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.cluster import SpectralClustering
from sklearn.datasets import load_digits

import jaxclar
from experiments.context import Context
from experiments.protocols import sweep_faces, sweep_motions


def _row(data: str, norm: str, runs: pd.DataFrame, **more: Any) -> dict[str, Any]:
    errors = {"trials": len(runs), "mean": runs["error"].mean(), "median": runs["error"].median()}
    return {"data": data, "norm": norm, **errors, **more}


def _digits(context: Context) -> list[dict[str, Any]]:
    X, truth = (part[: 150 if context.quick else None] for part in load_digits(return_X_y=True))
    peer = SpectralClustering(10, affinity="nearest_neighbors", random_state=0)
    found = {"fro": jaxclar.CLAR(10), "none: scikit-learn's spectral clustering": peer}
    errors = {n: 100 * jaxclar.clustering_error(truth, m.fit_predict(X)) for n, m in found.items()}
    return [_row("digits", name, pd.DataFrame({"error": [e]})) for name, e in errors.items()]


def automatic(context: Context) -> None:
    """The error with lam chosen, and how often the estimate of k is right."""
    tens = context.trials(10)
    pairs = context.trials(2, 40)
    runs = {
        ("Hopkins 155", "fro"): sweep_motions(context, "auto-motions", lam="auto"),
        ("38 faces", "fro"): sweep_faces(
            context,
            "auto-everyone",
            [tuple(range(4 if context.quick else 38))],
            lam="auto",
            norm="fro",
            tol=1e-5,
        ),
        **{
            (f"{len(chosen[0])} faces", norm): sweep_faces(
                context, f"auto-{len(chosen[0])}-{norm}", chosen, lam="auto", norm=norm, tol=1e-5
            )
            for norm in ("l1", "l21", "fro")
            for chosen in (tens, pairs)
        },
    }
    rows = [_row(*names, table) for names, table in runs.items()]
    context.write("automatic", pd.DataFrame(rows + _digits(context)))

    mixed = [subjects for size in (2, 3, 5, 8, 10) for subjects in context.trials(size, 10)]
    rows = []
    for least in (2, 1):
        given: dict[str, Any] = dict(estimate_k=True, lam="auto", norm="fro", min_k=least)
        estimates = {
            "Hopkins 155": sweep_motions(context, f"k-motions-{least}", **given),
            "faces": sweep_faces(context, f"k-faces-{least}", mixed, tol=1e-5, **given),
        }
        for data, table in estimates.items():
            for group, part in [*table.groupby("group", sort=False), ("all", table)]:
                right = 100 * np.mean(part["k"] == part["group"].astype(int))
                rows.append(_row(data, "fro", part, min_k=least, k=group, right=right))
    context.write("automatic_k", pd.DataFrame(rows))
