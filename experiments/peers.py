"""Other people's methods, on rows of unit length. UMAP and Leiden need the extra `peers`."""

import importlib
import random
import warnings
from typing import Any

import numpy as np
from sklearn.cluster import HDBSCAN, KMeans, SpectralClustering
from sklearn.decomposition import PCA
from sklearn.preprocessing import normalize


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise RuntimeError(f"this needs {name}; run pip install '.[peers]'") from None


def spectral(X: Any, k: int) -> np.ndarray:
    """scikit-learn's spectral clustering, with 10 neighbours.

    The largest graphs get LOBPCG, since the default eigensolver is far slower on them.
    """
    solver = "lobpcg" if X.shape[0] > 15_000 else None
    with warnings.catch_warnings(action="ignore"):  # that the graph is not connected
        model = SpectralClustering(
            k, affinity="nearest_neighbors", eigen_solver=solver, random_state=0
        )
        return model.fit_predict(normalize(X))


def kmeans(X: Any, k: int) -> np.ndarray:
    """scikit-learn's k-means."""
    return KMeans(k, random_state=0).fit_predict(normalize(X))


def umap_model(X: Any, seed: int | None = 0) -> Any:
    """UMAP: cosines, 15 neighbours, 10 dimensions and 200 epochs. A seed keeps it to one thread."""
    settings = {"metric": "cosine", "n_components": 10, "min_dist": 0, "n_epochs": 200}
    with warnings.catch_warnings(action="ignore"):
        return _library("umap").UMAP(random_state=seed, **settings).fit(X)


def umap(X: Any, k: int, seed: int | None = 0) -> np.ndarray:
    """UMAP, and then k-means."""
    points = np.nan_to_num(umap_model(X, seed).embedding_)
    return KMeans(k, n_init=10, random_state=0).fit_predict(points)


def components(X: Any) -> np.ndarray:
    """The first 50 principal components, which is where the methods below start."""
    return PCA(min(50, min(X.shape) - 1), random_state=0).fit_transform(normalize(X))


class Leiden:
    """Leiden on UMAP's graph of 15 neighbours, as single-cell analyses run it."""

    def __init__(self, points: np.ndarray) -> None:
        from sklearn.neighbors import NearestNeighbors

        count = min(15, len(points) - 1)
        distances, index = NearestNeighbors(n_neighbors=count).fit(points).kneighbors(points)
        known = {"knn_indices": index, "knn_dists": distances.astype(np.float32)}
        fuzzy = _library("umap.umap_").fuzzy_simplicial_set(
            points, count, None, "euclidean", **known
        )
        edges = fuzzy[0].tocoo()
        upper = edges.row < edges.col
        pairs = np.column_stack([edges.row[upper], edges.col[upper]]).tolist()
        self.graph, self.weights = _library("igraph").Graph(len(points), pairs), edges.data[upper]

    def at(self, resolution: float) -> np.ndarray:
        """The labels at a resolution."""
        random.seed(0)  # igraph draws from Python's generator
        found = self.graph.community_leiden("modularity", self.weights.tolist(), resolution)
        return np.array(found.membership)

    def towards(self, k: int) -> np.ndarray:
        """With the resolution bisected towards k clusters."""
        low, high, tried = -8.0, 5.0, []
        for _ in range(12):
            tried.append(self.at(np.exp((low + high) / 2)))
            if tried[-1].max() + 1 == k:
                break
            low, high = ((low + high) / 2, high) if tried[-1].max() < k else (low, (low + high) / 2)
        return min(tried, key=lambda labels: abs(labels.max() + 1 - k))


def hdbscan(points: np.ndarray) -> np.ndarray:
    """scikit-learn's HDBSCAN with its defaults. What it calls noise counts as one cluster."""
    return HDBSCAN(copy=True).fit_predict(points)


def label_spreading(X: Any, known: np.ndarray) -> np.ndarray:
    """Return the labels of scikit-learn's LabelSpreading on its graph of neighbours."""
    from sklearn.semi_supervised import LabelSpreading

    with warnings.catch_warnings(action="ignore"):
        return LabelSpreading(kernel="knn", alpha=0.9, max_iter=100).fit(X, known).transduction_


def logistic_regression(X: Any, known: np.ndarray) -> np.ndarray:
    """Return the labels of a logistic regression that has seen only the known samples."""
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(C=100, class_weight="balanced", max_iter=300)
    with warnings.catch_warnings(action="ignore"):
        return model.fit(X[known >= 0], known[known >= 0]).predict(X)
