"""Cut one graph by its eigenvectors."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxclar._arrays import draws
from jaxclar._arrays.numerics import eigh, inverse_root, squares, unit_rows
from jaxclar._consensus import likelihood
from jaxclar._consensus.graphs import Graph, Tools
from jaxclar._consensus.labels import Labels, members
from jaxclar._graph.embedding import leading_eigenpairs
from jaxclar._graph.labels import fill_empty
from jaxclar._runtime.host import in_threads

FLOOR = 1e-3  # smaller Laplacian eigenvalues count as zero
_SPARE = 4  # eigenvectors, which speed up the others
_TOL, _ROUNDS = 5e-3, 8  # A vote needs no more accuracy.
_SMALL = 160  # samples, for which a full decomposition is faster
_LLOYD_ROUNDS = 25


class Embedding(NamedTuple):
    """The smallest eigenpairs of a graph's normalised Laplacian."""

    values: np.ndarray  # (count,), ascending
    vectors: np.ndarray  # (n, count)


class Cut(NamedTuple):
    """A graph, and its spectral cut into k clusters."""

    graph: Graph
    labels: Labels
    gap: float  # Laplacian eigenvalue k + 1 over eigenvalue k
    share: float  # I / H of the labels
    embedding: Embedding

    @property
    def n(self) -> int:
        """The number of samples."""
        return len(self.labels)


def embed(graph: Graph, count: int, needed: int, seed: int) -> Embedding:
    """Return `count` eigenpairs, of which the first `needed` are accurate.

    Raises:
        FloatingPointError: if the eigensolver fails.
    """
    (n, _), W, scale = graph.W.shape, graph.W, inverse_root(graph.degrees)
    weights = W.data * np.repeat(scale, np.diff(W.indptr)) * scale[W.indices]
    # It is symmetric, and SciPy multiplies faster by columns.
    normalised = sparse.csc_array((weights, W.indices, W.indptr), W.shape)
    if not scale.all():  # A sample with no edges goes to the far end, and so claims no cluster.
        normalised -= sparse.diags_array((scale == 0).astype(weights.dtype))
    if n <= max(_SMALL, 3 * count):
        values, vectors = eigh(normalised.toarray())
    else:
        start = draws.normal(np.ones(n, bool), count + _SPARE, seed)
        values, vectors, _ = leading_eigenpairs(normalised.dot, start, needed, _TOL, _ROUNDS)
    if not np.isfinite(values).all():
        raise FloatingPointError("the eigenvectors of a graph were not found")
    if n < count:
        values = np.pad(values, (0, count - n), constant_values=-1)
        vectors = np.pad(vectors, ((0, 0), (0, count - n)))
    return Embedding(np.maximum(1 - values[:count], 0), vectors[:, :count])


def _pivots(rows: np.ndarray, weights: np.ndarray) -> list[int]:
    """Return as many rows as there are columns, each the farthest from the span of those before.

    That seeds k-means well even for a hundred clusters (Damle, Minden and Ying, 2019).
    """
    k = rows.shape[1]
    chosen, span, distances = [], np.zeros((k, k), rows.dtype), squares(rows, 1)
    for j in range(k):
        chosen.append(int((distances * weights).argmax()))
        new = rows[chosen[-1]] - (span[:j] @ rows[chosen[-1]]) @ span[:j]
        span[j] = new / (math.sqrt(new @ new) or 1)
        distances -= (rows @ span[j]) ** 2
    return chosen


def _kmeans(points: np.ndarray, centres: np.ndarray) -> tuple[float, Labels]:
    """Return the cost and the labels that Lloyd's iteration reaches."""
    k, labels = len(centres), np.full(len(points), -1)
    member = members(np.zeros_like(labels), k).T  # It is made once, since that takes long.
    for _ in range(_LLOYD_ROUNDS):
        previous, labels = labels, (points @ centres.T - squares(centres, 1) / 2).argmax(axis=1)
        if (labels == previous).all():
            break
        member.indices[:] = labels
        sizes = np.bincount(labels, minlength=k).astype(points.dtype)
        centres = member @ points / np.maximum(sizes, 1)[:, None]
    costs = squares(points - centres[labels], 1)
    return costs.sum(), fill_empty(labels, costs, k, k)


def spectral_labels(embedding: Embedding, k: int, tools: Tools) -> Labels:
    """Run k-means on the unit rows of k eigenvectors. Restarts after the first are random."""
    rows, random = np.ascontiguousarray(embedding.vectors[:, :k]), np.random.default_rng(tools.seed)
    points = unit_rows(rows)
    weights = [np.ones(len(rows)), *2 ** random.normal(size=(tools.restarts - 1, len(rows)))]
    results = [_kmeans(points, points[_pivots(rows, one)]) for one in weights]
    return min(results, key=lambda result: result[0])[1]


def _segment_count(k: int, n: int) -> int:
    return max(min(2 * k + 4, n // 2), k)


def spectral_cut(graph: Graph, k: int, tools: Tools) -> Cut:
    """Cut a graph into k clusters."""
    count = max(_segment_count(k, len(graph.degrees)), k + 1)
    embedding = embed(graph, count, count, tools.seed)
    gap = (embedding.values[k] + FLOOR) / (embedding.values[k - 1] + FLOOR)
    labels = spectral_labels(embedding, k, tools)
    return Cut(graph, labels, float(gap), likelihood.of_labels(graph, labels).share, embedding)


def spectral_cuts(graphs: Sequence[Graph], k: int, tools: Tools) -> list[Cut]:
    """Cut several graphs side by side."""
    return in_threads(lambda graph: spectral_cut(graph, k, tools), graphs, len(graphs[0].degrees))


def segments_of(cut: Cut, k: int, tools: Tools) -> Labels:
    """Cut the graph into a few more than two pieces for each cluster."""
    return spectral_labels(cut.embedding, _segment_count(k, cut.n), tools)
