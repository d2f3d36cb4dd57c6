"""The one search: cut several graphs, and combine the cuts. `cluster` and `partition` share it."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxclar._arrays import draws, loops
from jaxclar._arrays.backend import Array, namespace
from jaxclar._arrays.numerics import unit_rows
from jaxclar._consensus import coding, vote
from jaxclar._consensus.confidence import confidence
from jaxclar._consensus.graphs import Graphs
from jaxclar._consensus.partitions import Cuts, cut_by_eigenvectors, cut_by_likelihood
from jaxclar._graph import likelihood
from jaxclar._graph.labels import fill_empty, renumber
from jaxclar._graph.neighbours import Style
from jaxclar._pipeline.settings import Settings
from jaxclar._runtime import progress
from jaxclar._samples.copies import follow_originals
from jaxclar._samples.prepare import Samples


class Consensus(NamedTuple):
    """What a search found."""

    labels: Array
    confidence: Array
    k: Array  # less than the user's if there are not that many distinct samples
    fits: likelihood.Likelihood  # how well the labels explain each graph
    has_failed: Array  # whether an eigensolver failed


def search(
    graphs: Graphs,
    samples: Samples,
    near_subspaces: Array,
    settings: Settings,
    by_rule: bool = True,
) -> Consensus:
    """Return the labels that the graphs agree on. They are those of the table if `by_rule`."""
    xp, active, rule, size = namespace(graphs), samples.active, settings.rule, len(graphs.source)
    asked, few = settings.k, 2 if by_rule else size
    settings = settings.replace(k=xp.maximum(xp.minimum(asked, active.sum(dtype=np.int32)), 1))
    gains = samples.basis.s if by_rule and samples.basis else graphs.gains[0] ** 0.5
    is_symmetric = _is_symmetric(
        graphs.V[0, :, : len(gains)] * gains[None, :], active, rule.symmetry
    )

    def attempt(styles: Style) -> Consensus:
        cuts = cut_each(graphs, styles, active, settings, xp.where(near_subspaces, few, size))

        def by_coding() -> tuple[Array, Array]:
            some = jax.tree.map(lambda A: A[:few], cuts)
            points = coding.components(samples, settings.k, settings.max_k)
            labels = coding.shortest_code(points, some, settings.k, settings.max_k, by_rule)
            return labels, some.labels[np.arange(len(cuts.labels)) % few]

        # Where x and -x lie together, their coefficients would cancel in the vote of Z.
        has_signs = styles.signed.any() & (by_rule | ~is_symmetric)
        by_vote = functools.partial(_vote, graphs, has_signs, cuts, settings, by_rule)
        labels, last_cuts = (
            by_vote() if samples.basis is None else loops.branch(near_subspaces, by_coding, by_vote)
        )
        fits = likelihood.of_labels(cuts.edges, labels, settings.max_k)
        sure = confidence(labels, cuts.edges, last_cuts, settings.max_k)
        return Consensus(labels, sure, settings.k, fits, cuts.has_failed.any())

    # Symmetric data may be subspaces, on which x and -x lie together, or centred blobs, in which
    # they lie apart. So all the graphs are tried with signs, and then without.
    tries_both = is_symmetric & ~near_subspaces & by_rule
    signed = xp.stack([graphs.signed | tries_both, xp.zeros(size, bool)])
    attempts = loops.each(
        attempt,
        style_of(signed, xp.stack([signed[0]] * 2), settings),
        1 + tries_both.astype(np.int32),
    )
    best = attempts.fits.share.mean(axis=1).argmax()
    found = jax.tree.map(lambda A: A[best], attempts)

    labels = fill_empty(found.labels, -found.confidence, found.k, settings.max_k)
    sure = found.confidence * ((labels == found.labels) & (found.k == asked))
    labels = renumber(follow_originals(labels, samples.original, samples.mask), settings.max_k)
    return found._replace(
        labels=labels, confidence=sure[samples.original] * (samples.original >= 0)
    )


def style_of(signed: Array, tapered: Array, settings: Settings) -> Style:
    """Return the style of graphs with these flags."""
    counts = settings.rule.signed_neighbours, settings.rule.neighbours
    return Style(namespace(tapered).where(tapered, *counts), signed, tapered)


def cut_each(
    graphs: Graphs, styles: Style, active: Array, settings: Settings, count: Array = None
) -> Cuts:
    """Build the first `count` graphs, and cut each by its eigenvectors."""

    def cut(one: tuple[Array, Style]) -> Cuts:
        return cut_by_eigenvectors(graphs.build(*one, active, settings), active, settings)

    rows = namespace(graphs).arange(len(graphs.source)), styles
    return loops.each(progress.counted("cutting the graphs", cut, len(graphs.gains)), rows, count)


def _is_symmetric(rows: Array, active: Array, share: float) -> Array:
    """Return whether many samples of a draw point away from the sample most parallel to them."""
    rows, index = unit_rows(rows) * active[:, None], draws.subset(active, 128)
    cosines = rows[index] @ rows.T * (index[:, None] != np.arange(len(rows))[None, :])
    return (cosines.max(axis=1) < -cosines.min(axis=1)).sum() > share * active[index].sum()


def _vote(
    graphs: Graphs, has_signs: Array, cuts: Cuts, settings: Settings, by_rule: bool
) -> tuple[Array, Array]:
    """Return the labels that the base partitions vote for, and one partition of each graph."""
    xp, rule, size = namespace(cuts), settings.rule, len(graphs.source)
    second = progress.counted(
        "cutting by likelihood", lambda one: cut_by_likelihood(one, settings), size
    )
    merged = loops.each(second, cuts).swapaxes(0, 1)
    partitions, by_likelihood = xp.concatenate([cuts.labels, *merged]), merged[0]
    everyone = (np.arange(len(partitions)) >= size) | rule.spectral_cuts_vote
    if not by_rule:  # the Z that votes is the one whose own graph has the cleanest cut
        own = loops.each(
            lambda labels: likelihood.of_labels(cuts.edges, labels, settings.max_k), by_likelihood
        )
        Z = _regression(graphs, own.share.diagonal().argmax(), rule.weight_of_z * has_signs)
        return vote.consensus(cuts.edges, partitions, everyone[None], Z, settings)[0], by_likelihood

    # Clusters intersect if they show less clearly at the lowest rank than at the highest. The
    # leading directions then hold only what they share, as faces share lighting. Graphs of a low
    # rank would agree on cutting by that, and so would the merges by likelihood.
    ranks = np.array([row.rank for row in rule.graphs])
    high = np.pad(ranks > rule.low_rank, (0, len(partitions) - size))
    Z = _regression(graphs, ranks.argmax(), rule.weight_of_z * has_signs)
    by_high, by_all = vote.consensus(
        cuts.edges, partitions, np.stack([high, everyone]), Z, settings
    )
    shares = likelihood.of_labels(cuts.edges, by_high, settings.max_k).share
    intersect = shares[ranks.argmin()] < rule.intersection * shares[ranks.argmax()]
    return xp.where(intersect, by_high, by_all), by_likelihood


def _regression(graphs: Graphs, i: Array, weight: Array) -> vote.Regression:
    return vote.Regression(graphs.V[graphs.source[i]], graphs.gains[i], weight)


def assess(graphs: Graphs, labels: Array, active: Array, settings: Settings) -> Array:
    """Return the confidence of labels that came from elsewhere."""
    cuts = cut_each(graphs, style_of(graphs.signed, graphs.signed, settings), active, settings)
    return confidence(labels, cuts.edges, cuts.labels, settings.max_k)
