"""Partitions into every number of clusters, each scored on the graphs that it was not cut from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxclar._arrays.numerics import divide
from jaxclar._consensus import likelihood
from jaxclar._consensus.cuts import embed, spectral_labels
from jaxclar._consensus.graphs import Graph, Tools
from jaxclar._consensus.labels import Labels
from jaxclar._runtime import progress
from jaxclar._runtime.host import in_threads

_SPARE_SEGMENTS = 10
_ENTROPY_PENALTY = 0.5
_RESOLUTION = 0.6  # of the modularity


class Levels(NamedTuple):
    """Each field has a first axis for k, from 0 on."""

    scores: np.ndarray  # NaN for a k that was not tried
    labels: np.ndarray  # (n,)


def _modularity(between: np.ndarray, clusters: Labels) -> float:
    """Return the modularity of groups with these weights between them, put into clusters."""
    inside = between[clusters[:, None] == clusters].sum()
    return inside - _RESOLUTION * (np.bincount(clusters, between.sum(axis=1)) ** 2).sum()


def find_levels(
    graphs: Sequence[Graph], least: int, most: int, tools: Tools
) -> tuple[Levels, list[Labels]]:
    """Return the levels up to `most`, and the segments that each graph was cut into.

    Each graph's segments are merged by likelihood, down to one. A level's score is the mean
    modularity of its partitions, and its labels are those of the best.
    """
    whole = sum((graph.W for graph in graphs[1:]), graphs[0].W)
    count = int(np.clip(whole.shape[0] // 2, most, most + _SPARE_SEGMENTS))

    def merged(graph: Graph) -> tuple[Labels, dict[int, Labels], list[float]]:
        segments = spectral_labels(embed(graph, count, count // 2 + 1, tools.seed), count, tools)
        segments = likelihood.move(graph, segments, 0)
        own = likelihood.contract(graph.W, segments, count)
        others = likelihood.contract(whole, segments, count) - own
        others, levels = divide(others, others.sum()), likelihood.merge(own, _ENTROPY_PENALTY, 1)
        return segments, levels, [_modularity(others, levels[k]) for k in range(1, most + 1)]

    progress.show("counting the clusters")
    segments, merges, scores = zip(*in_threads(merged, graphs, whole.shape[0]), strict=True)
    labels = np.zeros((most + 1, whole.shape[0]), np.int32)
    for k, best in enumerate(np.argmax(scores, axis=0), start=1):
        labels[k] = merges[best][k][segments[best]]
    means = np.r_[0, 0, np.mean(scores, axis=0)[1:].clip(0)]
    means[:least] = np.nan
    return Levels(means, labels), list(segments)
