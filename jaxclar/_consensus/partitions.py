"""The base partitions: each graph is cut by its eigenvectors, and by likelihood."""

from typing import NamedTuple

import jax
import numpy as np

from jaxclar._arrays import draws, loops
from jaxclar._arrays.backend import Array, namespace
from jaxclar._arrays.numerics import unit_rows
from jaxclar._graph import likelihood, merging
from jaxclar._graph.embedding import Embedding, embed
from jaxclar._graph.kmeans import kmeans, pivot_seeds
from jaxclar._graph.ncut import N_INIT
from jaxclar._graph.neighbours import Edges
from jaxclar._pipeline.settings import Settings

_LLOYD_ROUNDS = 25
_FLOOR = 1e-3  # smaller eigenvalues count as zero


class Cuts(NamedTuple):
    """A graph and its cuts by eigenvectors, or a stack of those."""

    edges: Edges
    labels: Array  # (n,), in k clusters
    segments: Array  # (n,), an over-segmentation into `segment_count` groups
    gap: Array  # Laplacian eigenvalue k + 1 over eigenvalue k; NaN if the eigensolver failed


def segment_count(k: Array) -> Array:
    """Return how many groups a graph is cut into on the way to k clusters."""
    return 2 * k + 4


def spectral_cut(embedding: Embedding, active: Array, k: Array, settings: Settings) -> Array:
    """Run k-means on the unit rows of k eigenvectors. Restarts after the first are random."""
    rows, restarts = embedding.leading(k), -(-settings.n_init // N_INIT)
    noise = draws.normal(namespace(rows).asarray(active), restarts, settings.seed).T
    weights = 2 ** (noise * (np.arange(restarts) > 0)[:, None])
    seeds = loops.each(lambda weight: pivot_seeds(rows, k, weight), weights)
    return kmeans(unit_rows(rows), active, k, seeds, _LLOYD_ROUNDS)


def cut_by_eigenvectors(edges: Edges, active: Array, settings: Settings) -> Cuts:
    """Cut one graph into k clusters, and into more segments than that."""
    xp, k, max_k = namespace(edges), settings.k, settings.max_k
    embedding = embed(edges.graph(), active, segment_count(max_k), k + 2, settings.seed)
    count = xp.clip(active.sum(dtype=np.int32) // 2, k, segment_count(k))
    counts = xp.stack([k, count])
    labels, segments = loops.each(lambda k: spectral_cut(embedding, active, k, settings), counts)
    values = embedding.laplacian + _FLOOR
    return Cuts(edges, labels, segments, values[k] / values[k - 1])


def cut_by_likelihood(cuts: Cuts, settings: Settings) -> Array:
    """Return one graph's cut for each penalty: merge its segments, and then move single samples."""
    xp, graph, rule, k = namespace(cuts), cuts.edges.graph(), settings.rule, settings.k
    alone, size = jax.tree.map(lambda A: A[None], cuts.edges), segment_count(settings.max_k)
    share = likelihood.of_labels(alone, cuts.labels, settings.max_k).share[0]
    segments = likelihood.move(graph, cuts.segments, size, 0.0, rule.moves, settings.seed)
    between = likelihood.contract(graph, segments, size)

    def cut(penalty: Array) -> Array:
        clusters = merging.numbered(likelihood.merge(between, penalty, k)[k])
        merged = xp.where(segments >= 0, clusters[segments], -1)
        return likelihood.move(graph, merged, settings.max_k, penalty, rule.moves, settings.seed)

    return loops.each(cut, share * np.array(rule.entropy_penalties, np.float32))
