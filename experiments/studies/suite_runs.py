"""The runs on one set of the suite, whole and thinned, in float32. Each gives rows of a table."""

import itertools
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score, roc_auc_score
from sklearn.metrics.cluster import contingency_matrix
from sklearn.preprocessing import normalize

import jaxclar
from experiments import peers
from experiments.data import suite

KEYS = 3
MOST_REPEATED = 3000  # samples; larger sets get no draws of two thirds, and one key of the release
Row = dict[str, Any]

# Any release can run this.
_RELEASE = """
import json, sys, warnings, jax, jaxclar, numpy as np
warnings.simplefilter("ignore")
given = np.load(sys.argv[1])
X, runs = given["X"], zip(given["kept"], given["k"].tolist(), given["key"].tolist())
print(json.dumps([jaxclar.cluster(X[kept].T, k, key=jax.random.key(key)).labels.tolist()
                  for kept, k, key in runs]))
"""


def _load(data: Path, name: str) -> tuple[Any, np.ndarray]:
    """Mostly empty data are made sparse, which only saves time."""
    found = suite.load(data, name)
    X = found.X.astype(np.float32)
    is_empty = (X != 0).sum() < 0.12 * np.prod(X.shape)
    X = sparse.csr_matrix(X) if is_empty else X.toarray() if sparse.issparse(X) else X
    return X, np.unique(found.truth, return_inverse=True)[1]


def _forms(truth: np.ndarray) -> dict[str, np.ndarray]:
    return {"whole": np.arange(len(truth)), "thinned": suite.thinned(truth)}


def _two_thirds(n: int, draw: int) -> np.ndarray:
    return np.sort(np.random.default_rng(draw).permutation(n)[: 2 * n // 3])


def _scores(truth: np.ndarray, labels: Any) -> Row:
    labels = np.asarray(labels)
    error = 100 * jaxclar.clustering_error(truth, labels)
    return {"error": error, "ari": adjusted_rand_score(truth, labels), "k": len(np.unique(labels))}


def _confidence_area(truth: np.ndarray, found: Any) -> float:
    """The chance that a right label has more confidence than a wrong one."""
    labels = np.asarray(found.labels)
    classes, clusters = linear_sum_assignment(contingency_matrix(truth, labels), maximize=True)
    right = np.unique(truth, return_inverse=True)[1] == classes[np.argsort(clusters)][labels]
    return np.nan if right.all() else roc_auc_score(right, np.asarray(found.confidence))


def known_k(data: Path, name: str) -> Iterator[Row]:
    """The defaults over some keys, with their trust."""
    X, truth = _load(data, name)
    for form, kept in _forms(truth).items():
        for key in range(KEYS):
            found = jaxclar.cluster(X[kept].T, int(truth.max()) + 1, key=jax.random.key(key))
            sure = {"trust": float(found.trust), "auc": _confidence_area(truth[kept], found)}
            yield (
                {"method": "jaxclar", "form": form, "key": key}
                | _scores(truth[kept], found.labels)
                | sure
            )


def ridge(data: Path, name: str) -> Iterator[Row]:
    """The defaults with a ridge filter in place of LogDet."""
    X, truth = _load(data, name)
    for form, kept in _forms(truth).items():
        labels = jaxclar.cluster(X[kept].T, int(truth.max()) + 1, rank="fro").labels
        yield {"method": "jaxclar, ridge", "form": form} | _scores(truth[kept], labels)


def held_out(data: Path, name: str) -> Iterator[Row]:
    """Fits on two thirds of the samples, and `predict` on the rest."""
    X, truth = _load(data, name)
    for draw in range(KEYS if len(truth) <= MOST_REPEATED else 1):
        seen = np.isin(np.arange(len(truth)), _two_thirds(len(truth), draw))
        model = jaxclar.CLAR(int(truth.max()) + 1).fit(X[seen])
        row = {"method": "jaxclar", "key": draw}
        yield row | {"form": "two thirds"} | _scores(truth[seen], model.labels_)
        # The new samples are scored under the matching of the fit, which they cannot improve on.
        table = np.zeros((truth.max() + 1,) * 2)
        np.add.at(table, (model.labels_, truth[seen]), 1)
        predicted = linear_sum_assignment(table, maximize=True)[1][model.predict(X[~seen])]
        yield row | {"form": "held out", "error": 100 * np.mean(predicted != truth[~seen])}


def subspaces(data: Path, name: str) -> Iterator[Row]:
    """The percentage of samples whose nearest subspace is their cluster's, and of outliers."""
    X, truth = _load(data, name)
    model = jaxclar.CLAR(int(truth.max()) + 1).fit(X)
    own = 100 * np.mean(model.transform(X).argmin(axis=1) == model.labels_)
    flagged = 100 * sum(len(one["outliers"]) for one in model.describe()) / len(truth)
    yield {"method": "subspaces", "form": "whole", "own_subspace": own, "flagged": flagged}


def unknown_k(data: Path, name: str) -> Iterator[Row]:
    """k="auto"."""
    X, truth = _load(data, name)
    for form, kept in _forms(truth).items():
        found = jaxclar.cluster(X[kept].T, "auto")
        yield {"method": "jaxclar, no k", "form": form} | _scores(truth[kept], found.labels)


def known_labels(data: Path, name: str) -> Iterator[Row]:
    """A few known samples of each class, at most half of it, and the error on the rest."""
    X, truth = _load(data, name)
    for (form, kept), count in itertools.product(_forms(truth).items(), (1, 3, 10)):
        known, rng = np.full(len(kept), -1), np.random.default_rng(0)
        for label in np.unique(truth):
            members = rng.permutation(np.flatnonzero(truth[kept] == label))
            known[members[: min(count, max(len(members) // 2, 1))]] = label
        unit, rest = normalize(X[kept]), known < 0
        found = {
            "jaxclar": jaxclar.cluster(X[kept].T, int(truth.max()) + 1, known=known).labels,
            "LabelSpreading": peers.label_spreading(unit, known),
            "logistic regression": peers.logistic_regression(unit, known),
        }
        for method, labels in found.items():
            error = 100 * np.mean((np.asarray(labels) != truth[kept])[rest])
            yield {"method": f"{method}, {count} known", "form": form, "error": error}


def others(data: Path, name: str) -> Iterator[Row]:
    """The peers."""
    X, truth = _load(data, name)
    for form, kept in _forms(truth).items():
        k, points = int(truth.max()) + 1, peers.components(X[kept])
        leiden = peers.Leiden(points)
        found = {"k-means": peers.kmeans(X[kept], k), "UMAP": peers.umap(X[kept], k)}
        found |= {"spectral": peers.spectral(X[kept], k)}
        found |= {"Leiden": leiden.towards(k), "Leiden, no k": leiden.at(1.0)}
        for method, labels in (found | {"HDBSCAN, no k": peers.hdbscan(points)}).items():
            yield {"method": method, "form": form} | _scores(truth[kept], labels)


def release(data: Path, name: str, checkout: Path) -> Iterator[Row]:
    """Another version of jaxclar, from its checkout, in a process of its own."""
    X, truth = _load(data, name)
    n, is_small = len(truth), len(truth) <= MOST_REPEATED
    runs = [
        (form, key, kept)
        for form, kept in _forms(truth).items()
        for key in range(KEYS if is_small else 1)
    ]
    runs += [("two thirds", draw, _two_thirds(n, draw)) for draw in range(KEYS * is_small)]
    with tempfile.TemporaryDirectory() as folder:
        np.savez(
            Path(folder, "given.npz"),
            X=X.toarray() if sparse.issparse(X) else X,
            kept=[np.isin(np.arange(n), kept) for _, _, kept in runs],
            k=[truth.max() + 1] * len(runs),
            key=[key * (form != "two thirds") for form, key, _ in runs],
        )
        command = [sys.executable, "-c", _RELEASE, str(Path(folder, "given.npz"))]
        printed = subprocess.run(command, cwd=checkout, stdout=subprocess.PIPE, check=True).stdout
    for (form, key, kept), labels in zip(runs, json.loads(printed), strict=True):
        yield {"method": "release", "form": form, "key": key} | _scores(truth[kept], labels)
