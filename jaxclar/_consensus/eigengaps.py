"""Evidence that singles out one number of clusters, from the spectra of some graphs.

A graph with k clear clusters has k Laplacian eigenvalues near zero, and then a gap. Gaps are
measured in logarithms.
"""

from typing import NamedTuple

import numpy as np

from jaxclar._arrays import draws, loops
from jaxclar._arrays.backend import Array, namespace
from jaxclar._arrays.numerics import divide, root, squares, unit_rows
from jaxclar._consensus.graphs import Graphs
from jaxclar._graph.embedding import embed
from jaxclar._graph.neighbours import Style
from jaxclar._pipeline.settings import Settings
from jaxclar._runtime import progress

_THIN, _THICK = 8, 16  # neighbours
_FLOOR = 1e-3  # smaller eigenvalues count as zero
_LEAST_RANK = 2  # for each cluster; a graph whose Z has less does not count
_CLEAR, _FAINT = 3.0, 0.6
_FEWEST = 5  # samples; a smaller group is a few near-copies, and no cluster
# A faint gap counts only between subspaces that intersect and are of similar sizes. The leading
# directions of the data hold less than this share of such clusters' eigenvectors, where they hold
# most of those of groups that simply lie apart, and that may well have clusters inside.
_INTERSECTING, _SIMILAR = 0.25, 0.75
_STRUCTURED = 0.75  # an eigenvalue below this share of that of Gaussian data shows clusters
_CROWDED = 0.2


class Spectra(NamedTuple):
    """Each field is (graphs, count). Entry k - 1 of a row speaks of k clusters."""

    laplacian: Array
    overlap: Array  # of the first k eigenvectors with the first k directions of the data
    support: Array  # the fewest samples that one of the first k eigenvectors spreads over


class Verdict(NamedTuple):
    """What the spectra say."""

    k: Array  # 0 if they single out none
    is_clear: Array  # whether that rests on a clear gap, or on there being no clusters
    gaps: Array  # (count,), the widest after each k
    crowded: Array  # whether more clusters than the bound allows may lie behind it


def _gaussian_twin(V: Array, active: Array) -> Array:
    """Return the directions of data with the same mean and covariance, and no clusters."""
    weights = divide(active, active.sum()).astype(V.dtype)
    mean = (weights @ V)[None, :]
    return mean + root(weights @ (V - mean) ** 2)[None, :] * draws.normal(active, V.shape[1], 1)


def examine(graphs: Graphs, ranks: np.ndarray, active: Array, settings: Settings) -> Verdict:
    """Judge the spectra of unsigned graphs whose Z have these effective ranks.

    They are built on a subset, because more samples would stretch a cluster into two. The first
    two are built again with more neighbours, and one is built for Gaussian data too.
    """
    xp, count, size = namespace(graphs), settings.max_k + 1, len(ranks)
    index = draws.subset(xp.asarray(active), max(1024, 32 * settings.max_k))
    V, active, compared = graphs.V[:, index], active[index], min(2, size - 1)
    V = xp.concatenate([V, _gaussian_twin(V[graphs.source[compared]], active)[None]])
    rows = np.array([*range(size), *range(min(size, 2)), compared])
    source = xp.append(graphs.source[rows[:-1]], len(V) - 1)
    graphs = Graphs(V, source, graphs.gains[rows], None)
    neighbours = np.array([_THIN] * size + [_THICK] * min(size, 2) + [_THIN])
    directions = unit_rows(V[0, :, :count].T * active[None, :]).astype(np.float32)

    def spectrum(row: tuple[Array, Array]) -> Spectra:
        edges = graphs.build(row[0], Style(row[1]), active, settings.replace(approximate=False))
        embedding = embed(edges.graph(), active, count, settings.k + 1, settings.seed)
        shared, first = (directions @ embedding.vectors) ** 2, np.tri(count, dtype=np.float32)
        within = ((first[:, : len(shared)] @ shared) * first).sum(axis=1)
        overlap = divide(
            within - 1, np.arange(count, dtype=np.float32)
        )  # the mean is always shared
        spread = divide(1.0, squares(embedding.vectors**2, 0))
        return Spectra(
            embedding.laplacian, overlap, xp.where(first > 0, spread[None], np.inf).min(axis=1)
        )

    stack = xp.arange(len(rows)), xp.asarray(neighbours)
    spectra = loops.each(progress.counted("looking for a gap", spectrum, len(rows)), stack)
    return _decide(spectra, np.append(ranks[rows[:-1]], 0), compared, active.sum(), settings)


def _decide(
    spectra: Spectra, ranks: np.ndarray, compared: int, n: Array, settings: Settings
) -> Verdict:
    xp, least, most = namespace(spectra), settings.min_k, settings.k
    ks, logs = np.arange(spectra.laplacian.shape[1]) + 1, xp.log(spectra.laplacian + _FLOOR)
    tried = (ks >= xp.maximum(least, 2)) & (ks <= most) & (ks < n)
    counted = (ranks[:, None] >= _LEAST_RANK * ks[None, :]) & tried[None, :]
    counted &= spectra.support >= xp.minimum(_FEWEST, n / ks / 2)[None]
    gaps = xp.diff(logs, axis=1, append=logs[:, -1:]) * counted

    clear = (ks * (gaps.max(axis=0) >= _CLEAR)).max()  # an earlier gap only groups the clusters
    intersect = (spectra.overlap < _INTERSECTING) & (spectra.support * ks[None, :] >= _SIMILAR * n)
    faint = (gaps * intersect).max(axis=0)
    faint = xp.where(faint.max() >= _FAINT, faint.argmax() + 1, 0)
    real, twin = spectra.laplacian[compared] + 5 * _FLOOR, spectra.laplacian[-1] + 5 * _FLOOR
    is_gaussian = ~((real < _STRUCTURED * twin) & (ks <= xp.minimum(most + 1, n - 1))).any()

    # Many separate groups give many eigenvalues that are all small, and all alike.
    finest = spectra.laplacian[ranks.argmax()]
    after = finest[xp.minimum(most, len(ks) - 1)]
    is_flat = (after < _CROWDED) & (after < 3 * finest[1] + 10 * _FLOOR)
    crowded = (clear == 0) & ~is_gaussian & (most < n) & is_flat
    k = xp.where(clear > 0, clear, xp.where(is_gaussian, least, xp.where(crowded, 0, faint)))
    return Verdict(k, (clear > 0) | is_gaussian, gaps.max(axis=0), crowded)
