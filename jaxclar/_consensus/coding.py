"""Where the data lie close to a few subspaces, let the subspaces judge.

There a graph of neighbours is the weaker evidence: it cuts a large, thin cluster as readily as it
sets a small one apart. The coding length (Ma, Derksen, Hong and Wright, 2007) is the number of nats
that the samples take under one Gaussian for each cluster, with its scatter plus some noise.
"""

from collections.abc import Sequence

import numpy as np

from jaxclar._arrays.numerics import unit_rows
from jaxclar._consensus.cuts import Cut, segments_of
from jaxclar._consensus.graphs import Graph, Tools, View
from jaxclar._consensus.labels import Labels
from jaxclar._consensus.merging import agglomerate
from jaxclar._solver.path import frobenius_lam, relative_spectrum

SIGNAL_RANK = 2.5  # for each cluster; what lies beyond counts as noise
_STEEP = 4  # Such a fall between two squared singular values shows subspaces.
_LEAST_COMPONENTS, _MOST_COMPONENTS = 16, 96


def spectral_gap(s: np.ndarray, k: int, after: int = 2) -> int:
    """Return how many directions come before the spectrum's steepest fall, or 0 if it is gentle.

    It counts only beyond the first `after`, since a mean and a trend cause one in most data. Nor
    does it count in the second half, where the spectrum of any matrix ends.
    """
    t = relative_spectrum(s)
    last = min(8 * k, int(np.count_nonzero(t)) // 2)
    falls = t[after:last] / t[after + 1 : last + 1]
    return int(falls.argmax()) + after + 1 if len(falls) and falls.max() >= _STEEP else 0


def components(view: View, k: float) -> np.ndarray:
    """Return the principal components of the unit samples, in units of their noise."""
    width = int(np.clip(8 * k, _LEAST_COMPONENTS, _MOST_COMPONENTS))
    signal = min(SIGNAL_RANK * k, int(np.count_nonzero(relative_spectrum(view.s))) // 2)
    precision = frobenius_lam(view.s, 0.0, np.float32(signal)) * view.total
    return unit_rows(view.V * view.s)[:, :width] * np.sqrt(precision, dtype=float)


def _nats(scatters: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the nats of each cluster and of its samples' labels. Only differences have meaning."""
    counts, identity = np.maximum(sizes, 1), np.eye(scatters.shape[1])
    roots = np.linalg.cholesky(scatters / counts[:, None, None] * (1 + 1e-12 * identity) + identity)
    return sizes * (np.log(roots.diagonal(0, 1, 2)).sum(axis=1) - np.log(counts))


class Gaussians:
    """A Gaussian for each group of samples."""

    def __init__(self, points: np.ndarray, labels: Labels) -> None:
        self.sizes = np.bincount(labels)
        groups = np.split(points[np.argsort(labels)], np.cumsum(self.sizes)[:-1])
        self.scatters = np.array([group.T @ group for group in groups])
        self.nats = _nats(self.scatters, self.sizes)
        self.lengths = [self.nats.sum() / len(points)]  # of a sample, at first and after each join

    def gains(self, i: int) -> np.ndarray:
        """Return the nats that joining group i with each group would save."""
        joined = _nats(self.scatters + self.scatters[i], self.sizes + self.sizes[i])
        return self.nats + self.nats[i] - joined

    def all_gains(self) -> np.ndarray:
        """Return the `gains` of every group, as rows."""
        return np.array([self.gains(i) for i in range(len(self.sizes))])

    def join(self, i: int, j: int) -> None:
        """Add group j to group i."""
        self.scatters[i] += self.scatters[j]
        self.sizes[i] += self.sizes[j]
        self.sizes[j] = self.nats[j] = 0
        self.nats[i] = _nats(self.scatters[[i]], self.sizes[[i]])[0]
        self.lengths.append(self.nats.sum() / self.sizes.sum())


def _cut_edges(graph: Graph, labels: Labels) -> float:
    """Return how many ends of edges are cut, for each sample."""
    severed = 2 * graph.weights[labels[graph.ends] != labels[:, None]].sum()
    return 2 * severed * np.count_nonzero(graph.weights) / len(labels)


def shortest_code(view: View, cuts: Sequence[Cut], k: int, tools: Tools, trusted: bool) -> Labels:
    """Return the best of the graphs' spectral cuts, and of their segments merged by subspaces.

    The graphs still count, since an edge that is cut costs a nat at each of its ends. Unless they
    are all `trusted`, a cut pays only in the graph that it severs least.
    """
    points, candidates = components(view, k), [cut.labels for cut in cuts]
    for cut in cuts:
        segments = segments_of(cut, k, tools)
        merged = agglomerate(Gaussians(points, segments), k)[k]
        candidates.append(merged[segments])

    def cost(labels: Labels) -> float:
        severed = [_cut_edges(cut.graph, labels) for cut in cuts]
        return Gaussians(points, labels).lengths[0] + (np.mean if trusted else np.min)(severed)

    return min(candidates, key=cost)
