"""Say how sure each label is."""

from collections.abc import Sequence

import numpy as np

from jaxclar._arrays.numerics import divide
from jaxclar._consensus.answer import Answer
from jaxclar._consensus.graphs import Graph
from jaxclar._consensus.labels import Labels, contingency

_ASKED = 8  # neighbours in each graph


def _beyond_chance(share: np.ndarray, labels: Labels) -> np.ndarray:
    """Rescale the share of some samples that have each one's label, from 0 for chance to 1."""
    chance = np.bincount(labels)[labels] / len(labels)
    return np.where(chance < 1, divide(share - chance, 1 - chance), 1)


def _neighbours_agree(graphs: Sequence[Graph], labels: Labels) -> np.ndarray:
    """Return how many neighbours share each label. A third of a small cluster is asked."""
    most = np.maximum(np.bincount(labels)[labels] // 3, 2)
    asked, same = np.zeros((2, len(labels)))
    for graph in graphs:
        ends, weights = graph.ends[:, :_ASKED], graph.weights[:, :_ASKED]
        is_asked = (weights > 0) & (np.arange(ends.shape[1]) < most[:, None])
        asked += is_asked.sum(axis=1)
        same += (is_asked & (labels[ends] == labels[:, None])).sum(axis=1)
    return _beyond_chance(divide(same, asked), labels).clip(0, 1) * (asked > 0)


def confidence(labels: Labels, found: Answer) -> np.ndarray:
    """Return how far an answer's evidence bears out each label.

    That is the share of the sample's cluster that one partition of each graph keeps with it, times
    the share of its neighbours that have its label. Under a mixture it is the label's probability.
    """
    if found.probabilities is not None:
        overlap = contingency(labels, found.labels, max(labels.max() + 1, found.k))
        cluster = overlap.argmax(axis=1)[labels]  # Known labels may have renumbered the clusters.
        own = found.probabilities[cluster, np.arange(len(labels))]
        return _beyond_chance(own, labels).clip(0, 1)
    if not found.cuts:
        return np.ones(len(labels))
    # Each graph speaks by its partition for uneven sizes, or else by its spectral cut.
    partitions = [own[1] if len(own) > 1 else own[0] for own in found.partitions]
    partitions = partitions or [cut.labels for cut in found.cuts]
    kept = []
    for other in partitions:
        table = contingency(labels, other, max(labels.max(), other.max()) + 1)
        kept.append(_beyond_chance(table[labels, other] / table.sum(axis=1)[labels], other))
    graphs = [cut.graph for cut in found.cuts]
    return np.mean(kept, axis=0).clip(0, 1) * _neighbours_agree(graphs, labels)
