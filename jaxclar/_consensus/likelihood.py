"""Cut a graph by the likelihood of a block model, in which each cluster has its own rate of edges.

The weights of the graph sum to 1. If a cluster has the weight a inside it and the volume v, its
part of the log-likelihood is a log(a / v^2). The sum I of these parts is about the information that
one end of an edge gives on the other end's cluster. It grows with the entropy H of the volumes, so
by itself it likes even sizes, and splits a large cluster that has no boundary in it. A `penalty`
on the entropy curbs that, so the objective is I - penalty H.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxclar._consensus.graphs import Graph
from jaxclar._consensus.labels import Labels
from jaxclar._consensus.merging import agglomerate

_ROUNDS = 5  # in which single samples may change cluster


class Likelihood(NamedTuple):
    """How well a partition explains a graph."""

    information: float
    entropy: float

    @property
    def share(self) -> float:
        """I / H, which is 1 if no edge is cut and 0 for labels that are drawn at random."""
        return min(max(self.information / self.entropy, 0), 1) if self.entropy > 1e-6 else 0


def _log(a: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(a, 1e-12))


def _part(inside: np.ndarray, volume: np.ndarray, penalty: float) -> np.ndarray:
    """Return each cluster's part of I - penalty H."""
    return inside * _log(inside) + (penalty * volume - 2 * inside) * _log(volume)


def of_labels(graph: Graph, labels: Labels) -> Likelihood:
    """Return I and H."""
    kept = np.vecdot(graph.weights, labels.take(graph.ends) == labels[:, None])
    inside, volume = np.bincount(labels, 2 * kept), np.bincount(labels, graph.degrees)
    return Likelihood(float(_part(inside, volume, 0).sum()), float(-volume @ _log(volume)))


def contract(W: sparse.csr_array, labels: Labels, k: int) -> np.ndarray:
    """Return the (k, k) weights between the clusters."""
    pairs = np.repeat(labels * k, np.diff(W.indptr)) + labels[W.indices]
    return np.bincount(pairs, W.data, k * k).reshape(k, k)


def move(graph: Graph, labels: Labels, penalty: float) -> Labels:
    """Move samples to the neighbouring cluster that gains most.

    In each round only the better half of the moves is made, so that neighbours seldom swap.
    """
    W, n, k = graph.W, len(labels), labels.max() + 1
    rows = np.repeat(np.arange(n) * k, np.diff(W.indptr))
    for _ in range(_ROUNDS):
        # Entry (i, c) is the weight of the edges from sample i to cluster c.
        links = np.bincount(rows + labels[W.indices], W.data, n * k).reshape(n, k)
        own = links[np.arange(n), labels]
        inside, volume = np.bincount(labels, own, k), np.bincount(labels, graph.degrees, k)
        links[np.arange(n), labels] = 0
        # A sample with far more weight at home has nothing to gain.
        sample, cluster = np.divmod(np.flatnonzero(links > own[:, None] / 8), k)

        now, home, degree = _part(inside, volume, penalty), labels[sample], graph.degrees[sample]
        link = links[sample, cluster]
        left = _part(inside[home] - 2 * own[sample], volume[home] - degree, penalty)
        joined = _part(inside[cluster] + 2 * link, volume[cluster] + degree, penalty)
        gain = left - now[home] + joined - now[cluster]
        gaining = np.flatnonzero(gain > 0)
        if not len(gaining):
            break
        # They are in rising order, so that a sample's best move is written last.
        moving = gaining[np.argsort(gain[gaining])][len(gaining) // 2 :]
        moved = labels.copy()
        moved[sample[moving]] = cluster[moving]
        while not (is_used := np.bincount(moved, minlength=k)[labels] > 0).all():
            moved[~is_used] = labels[~is_used]  # No cluster is emptied.
        labels = moved
    return labels


class _Blocks:
    """Groups with some weights between them."""

    def __init__(self, between: np.ndarray, penalty: float) -> None:
        self.between, self.penalty = between.copy(), penalty
        self.inside, self.volume = between.diagonal().copy(), between.sum(axis=1)
        self.parts = _part(self.inside, self.volume, penalty)

    def gains(self, i: int | slice) -> np.ndarray:
        inside = self.inside + self.inside[i, None] + 2 * self.between[i]
        joined = _part(inside, self.volume + self.volume[i, None], self.penalty)
        return joined - self.parts - self.parts[i, None]

    def all_gains(self) -> np.ndarray:
        return self.gains(slice(None))

    def join(self, i: int, j: int) -> None:
        self.inside[i] += self.inside[j] + 2 * self.between[i, j]
        self.volume[i] += self.volume[j]
        self.parts[i] = _part(self.inside[i], self.volume[i], self.penalty)
        self.between[i] = self.between[:, i] = self.between[i] + self.between[j]


def merge(between: np.ndarray, penalty: float, least: int) -> dict[int, np.ndarray]:
    """Return the levels of `agglomerate`, for groups with these weights between them."""
    return agglomerate(_Blocks(between, penalty), least)
