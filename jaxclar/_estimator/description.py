"""What each cluster of a saved model is: its typical samples, its features and its outliers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxclar._arrays import columns
from jaxclar._arrays.columns import Data
from jaxclar._arrays.numerics import divide, root, unit_rows
from jaxclar._consensus.choice import BY_DISTANCE, BY_KERNEL
from jaxclar._estimator.saved import Saved
from jaxclar._samples.kernels import standardised_rows
from jaxclar._validation.warning import listing

_TYPICAL, _FEATURES, _NEIGHBOURS = 3, 5, 5
_DEVIATIONS = 4  # by which an outlier's score exceeds its cluster's median
_LEAST_DEVIATION = 0.05  # on the scale of logarithms
_FEWEST = 8  # samples in a cluster that serves as its own reference
_FALSE_ALARMS = 0.05  # a bound on the chance that any of the features is listed by mistake
_WAYS = "high", "low", "varied"


class Description(list[dict[str, Any]]):
    """A dictionary for each cluster. It prints as a table, and `pandas.DataFrame` takes it."""

    def _typeset(self, form: str) -> str:
        from tabulate import tabulate

        rows = []
        for one in self:
            features = (f"{name} ({way})".removesuffix(" (high)") for name, way in one["features"])
            typical, outliers = (listing(one[n], 3) for n in ("typical", "outliers"))
            numbers = one["cluster"], one["size"], f"{one['confidence']:.2f}"
            rows.append([*numbers, typical, ", ".join(features), outliers])
        head = "cluster", "size", "confidence", "typical", "features", "outliers"
        return tabulate(rows, head, form, disable_numparse=True)

    def __repr__(self) -> str:
        return self._typeset("plain")

    def _repr_html_(self) -> str:
        return self._typeset("html")


def _correlations(X: Data, members: np.ndarray) -> np.ndarray:
    """Return the correlation of each feature with membership of each cluster, (clusters, m)."""
    n, means = len(members), np.asarray(X.mean(axis=1)).ravel()
    energies = columns.energies(X, 1) / n
    variances = (energies - means**2) * (energies - means**2 > 1e-12 * energies)
    covariances = X @ (members - members.mean(axis=0)) / n
    return divide(covariances.T, np.outer(members.std(axis=0), root(variances)))


def _in_each_way(X: Data, members: np.ndarray) -> np.ndarray:
    """Return those correlations for each of the `_WAYS`, (clusters, ways, m)."""
    signed = _correlations(X, members)
    return np.stack([signed, -signed, _correlations(abs(X), members)], axis=1)


def _features(found: np.ndarray, n: int, names: Sequence[Any] | None) -> list[tuple[Any, str]]:
    """Return what sets a cluster apart, in the last form of the data and beyond chance in all.

    `found` is (forms, ways, m). What the cluster has counts twice as much as what it lacks.
    """
    by_chance = np.sqrt(2 * np.log(found[0].size / _FALSE_ALARMS) / n)
    scores = found[-1] * (found > by_chance).all(axis=0) * np.array([[2], [1], [1]])
    best = np.argsort(-scores.max(axis=0), kind="stable")[:_FEATURES]
    return [
        (int(j) if names is None else str(names[j]), _WAYS[scores[:, j].argmax()])
        for j in best
        if scores[:, j].max() > 0
    ]


def _typical(codes: np.ndarray) -> np.ndarray:
    """Return the samples with the largest sum of squared cosines with their cluster."""
    closeness = (codes @ (codes.T @ codes) * codes).sum(axis=1)
    return np.argsort(-closeness, kind="stable")[:_TYPICAL]


def _outliers(scores: np.ndarray) -> np.ndarray:
    """Return the samples whose score is far above those of their cluster.

    Scores are skewed, so their deviation is taken from the upper side. A normal distribution has
    its 85th percentile about one deviation above its median.
    """
    if len(scores) < _FEWEST:
        return np.zeros(0, int)
    median, upper = np.quantile(scores, [0.5, 0.85])
    order = np.argsort(-scores, kind="stable")
    return order[scores[order] > median + _DEVIATIONS * max(upper - median, _LEAST_DEVIATION)]


def describe(saved: Saved, labels: Any, outlier_scores: Any, features: Any) -> Description:
    """Describe the clusters, whose numbers are in `labels`. Of landmarks, only those are kept."""
    from scipy.spatial import KDTree

    X, model = saved.require_samples("a description").astype(float), saved.model
    sure, names = saved.confidence(), model.names
    kept = np.arange(len(labels)) if model.landmarks is None else model.landmarks
    V = model.K.V[model.K.mask]
    codes = (V if len(V) == len(kept) else V[kept]) * root(model.K.values)[None, :]
    share = np.clip(outlier_scores, 1e-3, 1 - 1e-6)
    scores = np.log(share / (1 - share))
    forms = [X]
    with saved.own_precision():
        if model.geometry == BY_KERNEL:
            # The outlier scores are the linear ones, so distances serve here.
            codes = standardised_rows(X)
            scores = np.full(len(labels), np.nan)
            scores[kept] = np.log(1e-3 + KDTree(codes).query(codes, [_NEIGHBOURS + 1])[0][:, 0])
        elif model.kernel is None and not (model.affine or model.geometry == BY_DISTANCE):
            forms.append(columns.unit_columns(X)[0])
        found, clusters = Description(), np.unique(labels)
        members = labels[kept, None] == clusters
        telling: list[list[tuple[Any, str]]] = [[] for _ in clusters]
        if model.kernel != "precomputed":
            correlations = np.stack([_in_each_way(form, members) for form in forms], axis=1)
            telling = [_features(own, len(kept), features) for own in correlations]
        for cluster, member, own in zip(clusters.tolist(), members.T, telling, strict=True):
            index = np.flatnonzero(labels == cluster)
            scored = index[np.isfinite(scores[index])]
            one = {
                "cluster": cluster if names is None else names[cluster],
                "size": len(index),
                "confidence": round(float(sure[index].mean()), 4),
                "typical": kept[member][_typical(unit_rows(codes[member]))].tolist(),
                "features": own,
                "outliers": scored[_outliers(scores[scored])].tolist(),
            }
            found.append(one)
    return found
