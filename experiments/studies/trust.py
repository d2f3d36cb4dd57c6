"""Whether trust and confidence follow the true error; and the suite over several keys."""

import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import roc_auc_score
from sklearn.metrics.cluster import contingency_matrix

import jaxclar
from experiments.context import Context
from experiments.figures.curves import redraw


def _right(truth: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Which samples have the right label, under the best matching of the clusters."""
    classes, clusters = linear_sum_assignment(contingency_matrix(truth, labels), maximize=True)
    return np.unique(truth, return_inverse=True)[1] == classes[np.argsort(clusters)][labels]


def _run(X: np.ndarray, truth: np.ndarray, key: int) -> dict[str, Any]:
    found = jaxclar.cluster(X, len(np.unique(truth)), key=jax.random.key(key))
    right = _right(truth, np.asarray(found.labels))
    area = np.nan if right.all() else roc_auc_score(right, np.asarray(found.confidence))
    return {"key": key, "error": 100 * np.mean(~right), "trust": float(found.trust), "auc": area}


def trust(context: Context) -> None:
    """`auc` is the chance that a right label has more confidence than a wrong one."""
    rows, counts = [], []
    for name, kind, X, truth in context.labelled():
        data, X = "suite" if name != kind else name, X.astype(np.float32)
        for key in range(3 if data == "suite" else 1):
            rows.append({"data": data, "set": name, **_run(X, truth, key)})
        if data == "suite":
            with warnings.catch_warnings(record=True, action="always") as caught:
                found = int(jaxclar.cluster(X, "auto").k)
            warned = any("max_k" in str(one.message) for one in caught)
            counts.append(
                {"set": name, "k": len(np.unique(truth)), "found": found, "warned": warned}
            )
    for seed, (m, n, k) in enumerate(((30, 120, 3), (10, 500, 2), (300, 300, 5), (50, 2000, 10))):
        noise = np.random.default_rng(seed).normal(size=(m, n)).astype(np.float32)
        rows.append(
            {"data": "Gaussian noise", "set": f"{m} x {n}", **_run(noise, np.arange(n) % k, 0)}
        )
    table = pd.DataFrame(rows)
    context.write("trust", table, show=False)
    context.write("suite_k", pd.DataFrame(counts))
    summary = [
        {
            "data": data,
            "key": key,
            **part[["error", "trust", "auc"]].mean(),
            "highest_trust": part["trust"].max(),
        }
        | {
            "rank_correlation": part["trust"].corr(part["error"], "spearman")
            if len(part) > 9
            else np.nan
        }
        for (data, key), part in table.groupby(["data", "key"], sort=False)
    ]
    context.write("trust_summary", pd.DataFrame(summary))
    redraw(context.out, "trust")
