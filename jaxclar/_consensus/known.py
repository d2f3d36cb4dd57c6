"""Spread a few known labels along the graphs, by Poisson learning (Calder et al., 2020).

Clusters that hold no known sample stay as they were found, so a new kind of sample is not forced
into a known class.
"""

import numpy as np

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array, namespace, put, segment_sum
from jaxclar._arrays.numerics import divide
from jaxclar._consensus import vote
from jaxclar._graph.labels import contingency, indicator, renumber, sizes
from jaxclar._graph.neighbours import Edges, union
from jaxclar._pipeline.settings import Settings
from jaxclar._samples.prepare import Samples

_SOUND = 0.8  # of the known samples, which lie among their own class
_DAMPING, _STEPS = 0.97, 20  # of the random walk, and of the iteration that sums it up


def bound(settings: Settings) -> int:
    """Return the most clusters that there can be. Known classes may add to an estimated k."""
    return max(settings.max_k, settings.estimate_bound)


def _diffuse(edges: Edges, sources: Array) -> Array:
    """Solve F = 0.97 D^-1 W F + D^-1 sources on the sum of the graphs, by Chebyshev's iteration."""
    graph, degrees = union(edges), edges.degrees.sum(axis=0)[:, None]
    inverse = divide(1.0, degrees)

    def step(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        before, F, weight = carry
        weight = 1 / (1 - _DAMPING**2 * weight / 4)
        return F, before + weight * (inverse * (_DAMPING * (graph @ F) + sources) - before), weight

    return loops.fori_loop(0, _STEPS, step, (0 * sources, inverse * sources, np.float32(2)))[1]


def _contradicted(known: Array, labels: Array, size: int) -> Array:
    """Return the known samples that lie alone among another class, away from their own."""
    table = contingency(labels, known, size)
    is_alone = (table[labels, known] == 1) & (table.sum(axis=1) == table.max(axis=1) + 1)[labels]
    is_outvoted = (table.max(axis=1)[labels] >= 2) & (table.max(axis=0)[known] >= 2)
    # Clusters that disagree with many known labels are themselves at fault.
    is_sound = table.max(axis=1).sum() >= _SOUND * table.sum()
    return (known >= 0) & is_alone & is_outvoted & is_sound


def apply(found: vote.Attempt, samples: Samples, settings: Settings) -> tuple[Array, Array, Array]:
    """Return new labels for the active samples, their number, and the contradicted known ones."""
    labels, edges, partitions, Z, is_settled, _ = found
    xp, size, active, given = namespace(edges), bound(settings), samples.active, samples.known
    assert given is not None
    is_copy = (given >= 0) & (samples.original >= 0) & ~active  # it speaks for its original
    originals = xp.where(is_copy, samples.original, -1)
    spoken = put(xp.full(len(given) + 1, -1, np.int32), originals, given)[:-1]
    known = xp.where(active, xp.where(given >= 0, given, spoken), -1)
    contradicted = _contradicted(known, labels, size)
    seeds = xp.where(contradicted & is_settled, -1, known)

    # The clusters that the known samples reach least take the numbers that no class has.
    is_class, table = sizes(given, size) > 0, contingency(labels, seeds, size)
    reach = _diffuse(edges, (seeds >= 0).astype(np.float32)[:, None])[:, 0]
    counts, held = sizes(labels, size), table.sum(axis=1)
    reach = divide(segment_sum(reach, labels, size), counts * reach.max()) + (held > 0)
    reach = xp.where(counts > 0, reach, np.inf)
    k = settings.k
    if settings.estimate_bound:
        unknown = ((counts > 0) & (held == 0)).sum()
        k = xp.clip(is_class.sum() + unknown, given.max() + 1, size).astype(np.int32)
    place = xp.argsort(xp.argsort(reach, stable=True), stable=True)
    is_new = place < k - is_class.sum()
    unused = xp.argsort(is_class, stable=True)[xp.cumsum(is_new) - 1]
    named = xp.where(is_new, unused, table.argmax(axis=1))
    renamed = xp.where(active, named[labels], -1).astype(np.int32)

    is_foreign = ((xp.sort(table, axis=1)[:, -2:].min(axis=1) >= 2) * held).sum() > held.sum() / 2

    def spread() -> Array:
        member = indicator(xp.where(seeds >= 0, seeds, xp.where(is_new[labels], renamed, -1)), size)
        member = divide(member, member.sum(axis=0, keepdims=True))
        is_used = member.any(axis=0)[None, :]
        mean = member.sum(axis=1, keepdims=True) / is_used.sum(dtype=np.float32)
        F = xp.where(is_used, _diffuse(edges, member - is_used * mean), -np.inf)
        start = xp.where(seeds >= 0, seeds, xp.where(active, F.argmax(axis=1), -1)).astype(np.int32)
        flat = partitions.reshape(-1, len(labels))
        voted = vote.vote(start, flat, xp.full(len(flat), 1 / len(flat), np.float32), Z, 1, size)
        # Partitions that are clear, or mostly mix known classes, answer another question.
        return xp.where(is_settled | is_foreign, start, voted)

    agree = ((renamed == seeds) | (seeds < 0)).all() & (is_new | (held > 0) | (counts == 0)).all()
    new = loops.replace_if(~(agree & is_settled), spread, renamed)
    new = xp.where((given >= 0).any(), xp.where(known >= 0, known, new), labels)
    return new, k, contradicted[samples.original] & (given >= 0)


def impose(known: Array, labels: Array, confidence: Array, size: int) -> tuple[Array, Array]:
    """Give each known sample its label, and full confidence."""
    xp = namespace(known, labels)
    labels = xp.where((known >= 0).any(), labels, renumber(labels, size))
    return xp.where(known >= 0, known, labels), xp.where(known >= 0, 1, confidence)
