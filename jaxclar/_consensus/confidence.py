"""Say how sure each label is."""

import numpy as np

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array, namespace
from jaxclar._arrays.numerics import divide
from jaxclar._graph.labels import contingency, sizes
from jaxclar._graph.neighbours import Edges

_ASKED = 8  # neighbours in each graph


def _beyond_chance(share: Array, labels: Array, size: int) -> Array:
    """Rescale the share of some samples that have each one's label, from 0 for chance to 1."""
    counts = sizes(labels, size)
    chance = divide(counts, counts.sum())[labels]
    return namespace(share).where(chance < 1, divide(share - chance, 1 - chance), 1)


def _neighbours_agree(edges: Edges, labels: Array, size: int) -> Array:
    """Return how many neighbours share each label. In a small cluster only the first few can."""
    xp, ends, weights = namespace(edges), edges.ends[..., :_ASKED], edges.weights[..., :_ASKED]
    fellows = xp.maximum(sizes(labels, size), 6)[labels]  # a third of them are asked
    asked = (weights > 0) & (3 * np.arange(1, _ASKED + 1)[None, :] <= fellows[:, None])[None]
    same = asked & (labels[ends] == labels[None, :, None])
    share = divide(*(A.sum(axis=(0, 2), dtype=np.float32) for A in (same, asked)))
    return xp.clip(_beyond_chance(share, labels, size), 0, 1)


def confidence(labels: Array, edges: Edges, partitions: Array, size: int) -> Array:
    """Return each sample's confidence, by a stack of graphs and one partition of each.

    It is the share of its cluster that the partitions keep with it, times the share of its
    neighbours that have its label.
    """

    def kept_with(other: Array) -> Array:
        table = contingency(labels, other, size)
        kept = divide(table, table.sum(axis=1, keepdims=True))[labels, other]
        return _beyond_chance(kept, other, size)

    kept = namespace(partitions).clip(loops.each(kept_with, partitions).mean(axis=0), 0, 1)
    return kept * _neighbours_agree(edges, labels, size) * (labels >= 0)
