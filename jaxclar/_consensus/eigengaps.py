"""Evidence that singles out one number of clusters, from the spectra of some graphs.

A graph with k clear clusters has k Laplacian eigenvalues near zero, and then a gap. Gaps are
measured in logarithms. The graphs are built on a subset, because more samples would stretch a
cluster into two.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxclar._arrays import draws, loops
from jaxclar._arrays.backend import Array, namespace
from jaxclar._arrays.numerics import divide, squares, unit_rows
from jaxclar._consensus.graphs import Graphs
from jaxclar._graph.embedding import embed
from jaxclar._graph.neighbours import Style
from jaxclar._pipeline.settings import Settings
from jaxclar._runtime import progress

_THIN, _THICK = 8, 16  # neighbours
_FLOOR = 1e-3  # smaller eigenvalues count as zero
_LEAST_RANK = 2  # for each cluster; a graph whose Z has less does not count
_CLEAR, _WIDE, _FAINT = 3.0, 2.0, 0.6
_FEWEST = 5  # samples; a smaller group is a few near-copies, and no cluster
# A faint gap counts only between subspaces that intersect and are of similar sizes. The leading
# directions of the data hold less than this share of such clusters' eigenvectors, where they hold
# most of those of groups that simply lie apart, and that may well have clusters inside.
_INTERSECTING, _SIMILAR = 0.25, 0.75
# An eigenvalue below this share of that of Gaussian data shows clusters. The second share is for
# structure inside clusters, whose few samples give less steady eigenvalues.
_STRUCTURED, _STRUCTURED_INSIDE = 0.75, 0.25
_FIRM = 0.02  # a smaller eigenvalue after a faint gap shows that the clusters fall apart further
_TWIN_SAMPLES = 1024


class Gaps(NamedTuple):
    """The k that a clear, a wide and a faint gap show, or 0 where there is none."""

    clear: Array
    wide: Array
    faint: Array
    widest: Array  # entry k - 1 is the widest gap after k eigenvalues


def _embed(graphs: Graphs, i: Array, neighbours: Array, active: Array, settings: Settings) -> Any:
    edges = graphs.build(i, Style(neighbours), active, settings.replace(approximate=False))
    return embed(edges.graph(), active, settings.max_k + 1, settings.k + 1, settings.seed)


def find_gaps(graphs: Graphs, ranks: np.ndarray, active: Array, settings: Settings) -> Gaps:
    """Judge unsigned graphs whose Z have these ranks. The first two are also built thicker."""
    xp, count, size = namespace(graphs), settings.max_k + 1, len(ranks)
    n, ks = active.sum(), np.arange(count) + 1
    index = draws.subset(xp.asarray(active), max(1024, 32 * settings.max_k))
    graphs, active = graphs._replace(V=graphs.V[:, index]), active[index]
    directions = unit_rows(graphs.V[0, :, :count].T * active[None, :]).astype(np.float32)
    first = np.tri(count, dtype=np.float32)
    tried = (ks >= xp.maximum(settings.min_k, 2)) & (ks <= settings.k) & (ks < n)

    def judge(row: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        embedding = _embed(graphs, row[0], row[1], active, settings)
        shared = (directions @ embedding.vectors) ** 2
        within = ((first[:, : len(shared)] @ shared) * first).sum(axis=1)
        overlap = divide(within - 1, (ks - 1).astype(np.float32))  # the mean is always shared
        spread = divide(1.0, squares(embedding.vectors**2, 0))
        support = xp.where(first > 0, spread[None], np.inf).min(axis=1)
        is_large = support >= xp.minimum(_FEWEST, n / ks / 2)
        counted = tried & (row[2] >= _LEAST_RANK * ks) & is_large
        logs = xp.log(embedding.laplacian + _FLOOR)
        gaps = xp.diff(logs, append=logs[-1:]) * counted
        intersect = (overlap < _INTERSECTING) & (support * ks >= _SIMILAR * active.sum())
        return gaps, gaps * intersect, logs + xp.diff(logs, append=logs[-1:])

    rows = np.array([*range(size), *range(min(size, 2))])
    table = rows, np.where(np.arange(len(rows)) < size, _THIN, _THICK), ranks[rows]
    counted = progress.counted("looking for a gap", judge, len(rows))
    judged = loops.each(counted, tuple(map(xp.asarray, table)))
    widest, faint = (A.max(axis=0) for A in judged[:2])
    faint = faint * ((faint >= _WIDE) | (judged[2][0] >= np.log(_FIRM)))
    clear = (ks * (widest >= _CLEAR)).max()  # an earlier gap only groups the clusters
    wide = (widest.max() >= _WIDE) * (widest.argmax() + 1)
    faint = (faint.max() >= _FAINT) * (faint.argmax() + 1)
    return Gaps(clear, wide, faint, widest)


def has_structure(V: Array, gains: Array, labels: Array, settings: Settings) -> Array:
    """Return whether a graph is easier to cut than that of a Gaussian twin of each cluster.

    A twin has its cluster's mean and covariance, since it mixes that cluster's samples at random.
    """
    xp, index = namespace(V, labels), draws.subset(labels >= 0, _TWIN_SAMPLES)
    V, labels, active = V[index], labels[index], labels[index] >= 0
    same = ((labels[:, None] == labels[None, :]) & active[None, :]).astype(V.dtype)
    counts = same.sum(axis=1, keepdims=True)
    means = divide(same @ V, counts)
    noise = draws.normal(active, len(V), 1)[:, xp.cumsum(active) - 1]
    twin = means + divide(same * noise @ (V - means), counts**0.5)
    both = Graphs(xp.stack([V, twin]), xp.arange(2), xp.stack([gains] * 2), None)
    spectra = loops.each(lambda i: _embed(both, i, _THIN, active, settings).laplacian, both.source)
    real, gaussian = spectra + 5 * _FLOOR
    k, ks = labels.max() + 1, np.arange(len(real))
    is_inner = (ks >= k) & (ks < xp.minimum(settings.k + 1, active.sum() - 1))
    return ((real < xp.where(k > 1, _STRUCTURED_INSIDE, _STRUCTURED) * gaussian) & is_inner).any()
