"""Partitions into every number of clusters, each scored on the graphs that it was not cut from."""

from typing import NamedTuple

import numpy as np

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array, namespace
from jaxclar._arrays.numerics import divide
from jaxclar._consensus.graphs import Graphs
from jaxclar._consensus.partitions import spectral_cut
from jaxclar._consensus.search import style_of
from jaxclar._graph import likelihood, merging
from jaxclar._graph.embedding import embed
from jaxclar._graph.labels import indicator
from jaxclar._graph.neighbours import Edges, union
from jaxclar._pipeline.settings import Settings
from jaxclar._runtime import progress

SPARE_SEGMENTS = 10
_ENTROPY_PENALTY = 0.5
_RESOLUTION = 0.6  # of the modularity


class Levels(NamedTuple):
    """Each field has a first axis for k, from 0 on."""

    scores: Array  # NaN for a k that was not tried
    labels: Array  # (n,)


def levels(graphs: Graphs, active: Array, settings: Settings) -> tuple[Levels, Array]:
    """Return the levels up to `settings.k`, and each graph's over-segmentation.

    Each graph's segments are merged by likelihood, down to one. A level's score is the mean
    modularity of its partitions, and its labels are those of the best.
    """
    xp, most, max_k = namespace(graphs), settings.k, settings.max_k
    size, each = max_k + SPARE_SEGMENTS, xp.arange(len(graphs.source))
    count = xp.clip(active.sum(dtype=np.int32) // 2, most, most + SPARE_SEGMENTS)

    def tree(i: Array) -> tuple[Edges, Array, Array, Array]:
        style = style_of(graphs.signed[i], graphs.signed[i], settings)
        edges = graphs.build(i, style, active, settings)
        embedding = embed(graph := edges.graph(), active, size, count // 2 + 1, settings.seed)
        segments = spectral_cut(embedding, active, count, settings)
        segments = likelihood.move(graph, segments, size, 0.0, settings.rule.moves, settings.seed)
        between = likelihood.contract(graph, segments, size)
        parents = likelihood.merge(between, _ENTROPY_PENALTY, 1)[: max_k + 1]
        return edges, segments, between, merging.numbered(parents)

    edges, segments, own, merges = loops.each(progress.counted("merging", tree, len(each)), each)
    whole = union(edges)

    def modularities(i: Array) -> Array:
        others = likelihood.contract(whole, segments[i], size) - own[i]
        member = indicator(merges[i], max_k)
        weights = member.mT @ divide(others, others.sum())[None] @ member
        chance = (weights.sum(axis=2) ** 2).sum(axis=1)
        return weights.trace(axis1=1, axis2=2) - _RESOLUTION * chance

    scores, ks = loops.each(modularities, each), np.arange(max_k + 1)
    best = scores.argmax(axis=0)
    labels = xp.take_along_axis(xp.minimum(merges[best, ks], max_k), segments[best] % size, 1)
    labels = xp.where(active[None], labels, -1)
    mean = xp.maximum(scores.mean(axis=0), 0) * (ks > 1)
    return Levels(xp.where((ks >= settings.min_k) & (ks <= most), mean, np.nan), labels), segments
