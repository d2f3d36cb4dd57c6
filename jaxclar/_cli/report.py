"""What `jaxclar cluster` says of its result: as JSON, and in words."""

import argparse
import json
import sys
from collections import Counter
from typing import Any

import numpy as np

from jaxclar._cli.write import write_labels
from jaxclar._estimator.description import describe
from jaxclar._estimator.saved import save
from jaxclar._files.dataset import Dataset
from jaxclar._metrics import clustering_error
from jaxclar._pipeline.result import Clustering, tried_scores
from jaxclar._status import Status
from jaxclar._validation.known_labels import named
from jaxclar._validation.warning import plural

LOW_TRUST = 0.3


def _rounded(values: Any) -> list[float]:
    return [float(f"{value:.4g}") for value in np.asarray(values).tolist()]


def sample_ids(dataset: Dataset) -> list[str]:
    """Return the samples' own ids, or else their numbers from 1."""
    return dataset.ids or [str(number) for number in range(1, dataset.X.shape[0] + 1)]


def sizes(labels: Any, least: int = 0) -> str:
    """Return the line that says how many samples each cluster has."""
    if all(isinstance(label, int) and 0 <= label < len(labels) + least for label in labels):
        return f"cluster sizes: {', '.join(map(str, np.bincount(labels, minlength=least)))}"
    return f"cluster sizes: {', '.join(f'{name} {size}' for name, size in Counter(labels).items())}"


def deliver(report: dict[str, Any], dataset: Dataset, options: argparse.Namespace) -> None:
    """Write the labels to any file, and print them unless a terminal would only repeat that."""
    try:
        if options.output:
            write_labels(options.output, report, dataset.pixels)
    finally:  # the labels are worth having even if the disk is full
        if options.json:
            print(json.dumps(report))
        elif not (options.output and sys.stdout.isatty()):
            print("\n".join(map(str, report["labels"])))


def make_report(
    dataset: Dataset, method: str, result: Any, dimensions: list[int] | None, seconds: float
) -> dict[str, Any]:
    """Return the JSON object, which docs/formats.md describes."""
    (samples, features), labels = dataset.X.shape, np.asarray(result.labels)
    clar, truth = isinstance(result, Clustering), dataset.truth
    sure = np.asarray(result.confidence) if clar else None
    scores = tried_scores(result.k_scores) if clar and result.k_scores is not None else None
    fill = float(result.fill_error) if clar and result.fill_error is not None else np.nan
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
        "ids": sample_ids(dataset),
        "labels": named(labels, result.names if clar else None).tolist(),
        "used_kernel": clar and bool(result.used_kernel),
        "outlier_scores": _rounded(result.outlier_score) if clar else None,
        "confidence": None if sure is None else _rounded(sure),
        "fill_error": None if np.isnan(fill) else round(fill, 4),
        "k_scores": scores and {str(k): round(score, 4) for k, score in scores.items()},
        "labels_at": scores and {str(k): np.asarray(result.labels_at(k)).tolist() for k in scores},
    }


def describe_clusters(result: Any, X: Any, dataset: Dataset) -> list[dict[str, Any]] | None:
    """Return what `CLAR.describe` does, with the samples' ids in place of their positions."""
    if not isinstance(result, Clustering):
        return None
    given = np.asarray(result.labels), np.asarray(result.outlier_score), dataset.features
    found, ids = describe(save(result, X, None, None), *given), sample_ids(dataset)
    for one in found:
        one |= {name: [ids[i] for i in one[name]] for name in ("typical", "outliers")}
    return found


def summarise(report: dict[str, Any]) -> list[str]:
    """Return the lines for standard error."""
    facts = [f"{report['method']}: {report['k']} {plural('cluster', report['k'])}"]
    if report["lam"] is not None:
        facts += [f"lam {report['lam']:.4g}", f"{report['route']} route"]
    facts.append(f"{report['n_iter']} iterations, {report['seconds']:.1f} s")
    lines = [", ".join(facts), sizes(report["labels"])]
    if report["dimensions"]:
        lines.append(f"subspace dimensions: {', '.join(map(str, report['dimensions']))}")
    if report["used_kernel"]:
        lines.append("the labels come from a kernel, and not from subspaces of the features")
    if report["k"] == 1:
        lines.append("no clusters were found, or only one was asked for")
    elif report["trust"] is not None:
        lines.append(f"trust, from 0 to 1: {report['trust']:.2f}")
        if report["trust"] < LOW_TRUST:
            lines[-1] += ", which is low: the data may hold no clear clusters"
    if scores := report["k_scores"]:
        best = sorted(scores, key=scores.get, reverse=True)
        if others := ", ".join(f"{k} ({scores[k]:.2f})" for k in best[1:4]):
            lines.append(f"k = {best[0]} scores {scores[best[0]]:.2f}; runners-up: {others}")
    if (fill := report["fill_error"]) is not None:
        lines.append(f"the fill has {fill:.2f} times the error of the means, on held-out entries")
    if report["clusters"]:
        lines.append(repr(report["clusters"]))
    if not report["converged"]:
        lines.append(f"warning: {Status.MAX_ITER.message}; try --set max_iter=300")
    if report["error"] is not None:
        lines.append(f"error against the truth: {100 * report['error']:.2f} %")
    return lines
