"""Spread a few known labels along the graphs, by Poisson learning (Calder et al., 2020).

Clusters that hold no known sample stay as they were found, so a new kind of sample is not forced
into a known class.
"""

import numpy as np
from scipy import sparse

from jaxclar._arrays.numerics import divide
from jaxclar._consensus.answer import Answer
from jaxclar._consensus.confidence import confidence
from jaxclar._consensus.labels import Labels, contingency
from jaxclar._consensus.vote import vote

_SOUND = 0.8  # of the known samples, which lie among their own class
_SURE = 0.75  # A sample with less confidence may itself lie in the wrong cluster.
_OUTVOTED = 4  # Several known labels are contradicted by so many times as many of another class.
_MIXED = 0.9  # of the known samples, which lie in clusters that hold several classes
_LEAST_LEAK = 0.03  # of a graph, between its clusters
_DAMPING, _STEPS = 0.97, 20  # of the random walk, and of the iteration that sums it up


def _diffuse(W: sparse.csr_array, sources: np.ndarray) -> np.ndarray:
    """Solve F = 0.97 D^-1 W F + D^-1 sources, by Chebyshev's iteration."""
    inverse = divide(1.0, W.sum(axis=1))[:, None]
    before, F, weight = np.zeros_like(sources), inverse * sources, 2.0
    for _ in range(_STEPS):
        weight = 1 / (1 - _DAMPING**2 * weight / 4)
        before, F = F, before + weight * (inverse * (_DAMPING * (W @ F) + sources) - before)
    return F


def _table(labels: Labels, known: Labels, size: int) -> np.ndarray:
    """Return how many known samples of each class, by columns, each cluster holds."""
    return contingency(labels[known >= 0], known[known >= 0], size)


def _contradicted(labels: Labels, known: Labels, size: int) -> np.ndarray:
    """Return the known samples that lie among another class, away from most of their own."""
    table = _table(labels, known, size)
    if table.max(axis=1).sum() < _SOUND * table.sum():  # The clusters themselves are at fault.
        return np.zeros(len(labels), bool)
    most = table.max(axis=1, keepdims=True)
    is_alone = (table == 1) & (most >= 2) & (table.sum(axis=1, keepdims=True) == most + 1)
    is_stray = (is_alone | (_OUTVOTED * table <= most)) & (table < table.max(axis=0))
    return (known >= 0) & is_stray[labels, known]


def spread(found: Answer, known: Labels, most: int) -> tuple[Labels, np.ndarray]:
    """Return labels in the numbers of the known classes, and which known ones are contradicted.

    `known` is -1 for the other samples. There are at most `most` clusters.
    """
    labels, size = found.labels, max(found.labels.max() + 1, most)
    contradicted = _contradicted(labels, known, size) & (confidence(labels, found) >= _SURE)
    seeds = np.where(contradicted & found.is_clear, -1, known)
    table, classes = _table(labels, seeds, size), np.unique(known[known >= 0])
    # A graph that is cut more cleanly weighs more.
    W = sum(cut.graph.W / (1 - cut.share + _LEAST_LEAK) for cut in found.cuts)

    # Clusters without a known sample take the numbers that no class has, as far as those go.
    new, unused = np.setdiff1d(labels, labels[seeds >= 0]), np.setdiff1d(range(most), classes)
    if len(new) > len(unused) and found.cuts:
        reach = _diffuse(W, (seeds >= 0).astype(np.float32)[:, None])[:, 0]
        new = new[np.argsort([reach[labels == cluster].mean() for cluster in new], kind="stable")]
    has_room, new = len(new) <= len(unused), np.sort(new[: len(unused)])
    names = table.argmax(axis=1)
    names[new] = unused[: len(new)]
    renamed = names[labels]

    # The clusters of a mixture overlap, so a few known samples lie on the wrong side.
    least_agreement = 1 if found.probabilities is None else _SOUND
    agree = has_room and (renamed == seeds)[seeds >= 0].mean() >= least_agreement
    if found.cuts and not (agree and found.is_clear):
        sources = np.where(seeds >= 0, seeds, np.where(np.isin(labels, new), renamed, -1))
        used = np.unique(sources[sources >= 0])
        member = (sources[:, None] == used).astype(np.float32)
        member /= member.sum(axis=0)
        F = _diffuse(W, member - member.mean(axis=1, keepdims=True))
        renamed = np.where(seeds >= 0, seeds, used[F.argmax(axis=1)])
        # Partitions that are clear, or nearly all mix known classes, answer another question.
        is_mixed = np.sort(table, axis=1)[:, -2:].min(axis=1) >= 2
        if not (found.is_clear or table[is_mixed].sum() > _MIXED * table.sum()):
            voters = [one for own in found.partitions for one in own]
            renamed = vote(renamed, voters, [1 / 2 / len(voters)] * len(voters), found.Z, rounds=1)
    return np.where(known >= 0, known, renamed), contradicted
