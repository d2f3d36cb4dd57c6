"""The one search: cut several graphs, and combine the cuts. `cluster` and `partition` share it."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxclar._arrays import draws, loops
from jaxclar._arrays.backend import Array, namespace
from jaxclar._arrays.numerics import unit_rows
from jaxclar._consensus import coding, known, vote
from jaxclar._consensus.confidence import confidence
from jaxclar._consensus.graphs import Graphs
from jaxclar._consensus.partitions import Cuts, cut_by_eigenvectors
from jaxclar._graph import likelihood
from jaxclar._graph.labels import contingency, fill_empty, renumber
from jaxclar._graph.neighbours import Style
from jaxclar._pipeline.settings import Settings
from jaxclar._runtime import progress
from jaxclar._samples.copies import follow_originals
from jaxclar._samples.prepare import Samples

_AGREED = 0.99  # of the samples, on which two cuts must agree to be clear
# A cluster may be a few near-copies, and so is not clear, if it has under this share of the even
# size and is also too small to give its samples their neighbours.
_SMALLEST = 0.2


class Consensus(NamedTuple):
    """What a search found."""

    labels: Array
    confidence: Array
    k: Array  # less than the user's if there are not that many distinct samples
    fits: likelihood.Likelihood  # how well the labels explain each of the first graphs
    share: Array  # the highest I / H in any graph
    gap: Array  # the widest of the graphs; NaN if an eigensolver failed
    contradicted: Array | None  # the known labels that the data speak against


def search(
    graphs: Graphs, samples: Samples, is_near: Array, settings: Settings, by_rule: bool = True
) -> Consensus:
    """Return the labels that the graphs agree on. They are those of the table if `by_rule`.

    `is_near` says that the data lie close to subspaces.
    """
    xp, active, rule, asked = namespace(graphs), samples.active, settings.rule, settings.k
    settings = settings.replace(k=xp.maximum(xp.minimum(asked, active.sum(dtype=np.int32)), 1))
    first = 2 if by_rule else len(graphs.source)
    ranks = [row.rank for row in rule.graphs] if by_rule else None
    gains = samples.basis.s if by_rule and samples.basis else graphs.gains[0] ** 0.5
    rows = graphs.V[0, :, : len(gains)] * gains[None, :]
    is_symmetric = _is_symmetric(rows, active, rule.symmetry)

    def suffice(cuts: Cuts, count: Array = first) -> Array:
        return (count == first) & (is_near | (_are_clear(cuts, settings) & by_rule))

    def attempt(signed: Array) -> tuple[Consensus, Array]:
        styles = style_of(signed, graphs.signed | tries_both, settings)
        cuts = cut_each(graphs, styles, active, settings, suffice)
        is_settled, few = suffice(cuts), jax.tree.map(lambda A: A[:first], cuts)
        # Where x and -x lie together, their coefficients would cancel in the vote of Z.
        weight = rule.weight_of_z * (signed.any() & (by_rule | ~is_symmetric) & ~is_settled)
        Z = vote.regression(graphs, np.argmax(ranks) if ranks else cuts.gap.argmax(), weight)

        def by_coding() -> Array:
            points = coding.components(samples, settings.k, settings.max_k)
            return coding.shortest_code(points, few, settings.k, settings.max_k, by_rule)

        def by_vote() -> tuple[Array, Array]:
            partitions = vote.base_partitions(cuts, settings)
            return vote.consensus(cuts, partitions, Z, ranks, settings), partitions

        labels = few.labels[0]
        if samples.basis is not None:
            labels = loops.replace_if(is_near, by_coding, labels)
        repeated = np.resize(np.arange(first), (1 + len(rule.entropy_penalties), len(cuts.labels)))
        labels, partitions = loops.replace_if(~is_settled, by_vote, (labels, few.labels[repeated]))
        found = vote.Attempt(labels, cuts.edges, partitions, Z, is_settled, xp.max(cuts.gap))
        return _conclude(found, samples, first, settings), is_settled

    # Symmetric data may be subspaces, on which x and -x lie together, or centred blobs, in which
    # they lie apart. So all the graphs are tried without signs, and then with them.
    tries_both = is_symmetric & ~is_near & by_rule
    signs = xp.stack([graphs.signed & ~tries_both, xp.ones_like(graphs.signed)])
    attempts = loops.each(attempt, signs, lambda done, _: done[1][0] | ~tries_both)[0]
    found = jax.tree.map(lambda A: A[attempts.share.argmax()], attempts)
    return _for_all_samples(found, samples, asked, settings)


def style_of(signed: Array, tapered: Array, settings: Settings) -> Style:
    """Return the style of graphs with these flags."""
    counts = settings.rule.signed_neighbours, settings.rule.neighbours
    return Style(namespace(tapered).where(tapered, *counts), signed, tapered)


def cut_each(
    graphs: Graphs, styles: Style, active: Array, settings: Settings, until: Any = None
) -> Cuts:
    """Build the graphs, and cut each by its eigenvectors."""

    def cut(one: tuple[Array, Style]) -> Cuts:
        return cut_by_eigenvectors(graphs.build(*one, active, settings), active, settings)

    rows = namespace(graphs).arange(len(graphs.source)), styles
    return loops.each(progress.counted("cutting the graphs", cut, len(graphs.gains)), rows, until)


def _is_symmetric(rows: Array, active: Array, share: float) -> Array:
    """Return whether many samples of a draw point away from the sample most parallel to them."""
    rows, index = unit_rows(rows) * active[:, None], draws.subset(active, 128)
    cosines = rows[index] @ rows.T * (index[:, None] != np.arange(len(rows))[None, :])
    return (cosines.max(axis=1) < -cosines.min(axis=1)).sum() > share * active[index].sum()


def _are_clear(cuts: Cuts, settings: Settings) -> Array:
    """Return whether the first two cuts agree on clusters of some size, and one has a clear gap."""
    xp, table = namespace(cuts), contingency(cuts.labels[0], cuts.labels[:2][-1], settings.max_k)
    agree = xp.minimum(table.max(axis=0).sum(), table.max(axis=1).sum()) >= _AGREED * table.sum()
    least = xp.minimum(_SMALLEST * table.sum() / settings.k, settings.rule.signed_neighbours)
    have_size = (table.sum(axis=1) >= least).sum() >= settings.k
    return (agree & have_size & (cuts.gap[:2].max() >= settings.rule.clear_gap)) | (settings.k == 1)


def _conclude(found: vote.Attempt, samples: Samples, first: int, settings: Settings) -> Consensus:
    """Bring in any known labels, and say how sure the result is."""
    (labels, edges, partitions), k, size, contradicted = found[:3], settings.k, settings.max_k, None
    if samples.known is not None:
        labels, k, contradicted = known.apply(found, samples, settings)
        size = known.bound(settings)
    fits = likelihood.of_labels(edges, labels, size)
    sure = confidence(labels, edges, partitions[min(1, len(partitions) - 1)], size)
    reported = jax.tree.map(lambda A: A[:first], fits)
    return Consensus(labels, sure, k, reported, fits.share.max(), found.gap, contradicted)


def _for_all_samples(
    found: Consensus, samples: Samples, asked: Array, settings: Settings
) -> Consensus:
    """Use every cluster, and give the copies their labels. Too few clusters earn no trust."""
    size = settings.max_k if samples.known is None else known.bound(settings)
    labels = fill_empty(found.labels, -found.confidence, found.k, size)
    sure = found.confidence * ((labels == found.labels) & (found.k >= asked))
    labels = follow_originals(labels, samples.original, samples.mask)
    sure = sure[samples.original] * (samples.original >= 0)
    if samples.known is None:
        return found._replace(labels=renumber(labels, size), confidence=sure)
    labels, sure = known.impose(samples.known, labels, sure, size)
    return found._replace(labels=labels, confidence=sure)


def assess(graphs: Graphs, labels: Array, samples: Samples, settings: Settings) -> Consensus:
    """Judge labels that came from elsewhere, after bringing in any that are known."""
    styles = style_of(graphs.signed, graphs.signed, settings)
    cuts, Z = cut_each(graphs, styles, samples.active, settings), vote.regression(graphs, 0, 0.0)
    given = vote.Attempt(labels, cuts.edges, cuts.labels[None], Z, np.True_, cuts.gap.max())
    found = _conclude(given, samples, 2, settings)
    if samples.known is None:
        return found
    return _for_all_samples(found, samples, settings.k, settings)
