"""What `jaxclar cluster` says of its result: as JSON, and in words."""

from typing import Any

import numpy as np

from jaxclar._clustering.result import Clustering
from jaxclar._files.dataset import Dataset
from jaxclar._metrics import clustering_error
from jaxclar._status import Status

LOW_TRUST = 0.3


def _rounded(values: Any) -> list[float]:
    return [float(f"{value:.4g}") for value in np.asarray(values).tolist()]


def make_report(
    dataset: Dataset, method: str, result: Any, dimensions: list[int], seconds: float
) -> dict[str, Any]:
    """The JSON object, which docs/formats.md describes."""
    (samples, features), labels = dataset.X.shape, np.asarray(result.labels)
    clar, truth = isinstance(result, Clustering), dataset.truth
    sure = np.asarray(result.confidence) if clar else None
    return {
        "version": 1,
        "samples": samples,
        "features": features,
        "method": method,
        "k": int(labels.max()) + 1,
        "lam": float(result.lam) if clar else None,
        "neighbours": int(result.neighbours) if clar else None,
        "route": result.route if clar else "exact",
        "n_iter": int(result.n_iter),
        "converged": bool(result.converged),
        "seconds": round(seconds, 3),
        "error": None if truth is None else clustering_error(truth, labels, dataset.labelled),
        "trust": None if sure is None else round(float(sure.mean()), 4),
        "dimensions": dimensions,
        "notes": dataset.notes,
        "ids": dataset.ids or [str(number) for number in range(1, samples + 1)],
        "labels": labels.tolist(),
        "outlier_scores": _rounded(result.outlier_score) if clar else None,
        "confidence": None if sure is None else _rounded(sure),
    }


def summarise(report: dict[str, Any]) -> list[str]:
    """The lines for standard error."""
    facts = [f"{report['method']}: {report['k']} cluster{'s' * (report['k'] > 1)}"]
    if report["lam"] is not None:
        facts += [f"lam {report['lam']:.4g}", f"{report['route']} route"]
    facts.append(f"{report['n_iter']} iterations, {report['seconds']:.1f} s")
    lines = [
        ", ".join(facts),
        f"cluster sizes: {', '.join(map(str, np.bincount(report['labels'])))}",
        f"subspace dimensions: {', '.join(map(str, report['dimensions']))}",
    ]
    if report["k"] == 1:
        lines.append("no clusters were found, or only one was asked for")
    elif report["trust"] is not None:
        low = ", which is low: the data may hold no clear clusters" * (report["trust"] < LOW_TRUST)
        lines.append(f"trust, from 0 to 1: {report['trust']:.2f}{low}")
    if not report["converged"]:
        lines.append(f"warning: {Status.MAX_ITER.message}; try --set max_iter=300")
    if report["error"] is not None:
        lines.append(f"error against the truth: {100 * report['error']:.2f} %")
    return lines
