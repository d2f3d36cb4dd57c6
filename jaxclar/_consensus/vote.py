"""Let the base partitions and Z vote. I and H are the information and entropy of `likelihood`."""

from typing import Any, NamedTuple

import numpy as np

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array, namespace
from jaxclar._arrays.factors import weighted_squares
from jaxclar._arrays.numerics import divide, inverse_root
from jaxclar._consensus.graphs import Graphs
from jaxclar._consensus.partitions import Cuts, cut_by_likelihood
from jaxclar._graph import likelihood
from jaxclar._graph.labels import contingency, indicator, sizes
from jaxclar._graph.neighbours import Edges
from jaxclar._pipeline.settings import Settings
from jaxclar._runtime import progress

_LEAST_LEFT = 0.05  # of a sample that nearly represents itself, for the others to predict


class Regression(NamedTuple):
    """The Z = V diag(gains) V' that votes too, and the weight of its vote."""

    V: Array
    gains: Array
    weight: Array

    def support(self, labels: Array, size: int, leverage: Array) -> Array:
        """Return each sample's cluster as Z predicts it, with the sample itself left out.

        A dark face is nearest to the dark faces of others, but is made up of its own person's.
        """
        xp, member = namespace(self), indicator(labels, size, self.V.dtype)
        prior = divide(member.sum(axis=0, keepdims=True), member.sum())
        centred = (member - prior) * (labels >= 0)[:, None]
        others = self.V @ (self.gains[:, None] * (self.V.T @ centred)) - leverage[:, None] * centred
        predicted = prior + others / xp.maximum(1 - leverage, _LEAST_LEFT)[:, None]
        return (self.weight * predicted).astype(np.float32)


class Attempt(NamedTuple):
    """Labels for the active samples, and what they came from."""

    labels: Array
    edges: Edges  # a stack of graphs
    partitions: Array  # (cuts, graphs, n)
    Z: Regression
    is_settled: Array  # whether the labels were so clear that there was no vote
    gap: Array  # the widest of the graphs; NaN if an eigensolver failed


def vote(
    labels: Array,
    partitions: Array,
    weights: Array,
    Z: Regression,
    rounds: int,
    size: int,
    beyond_chance: Array = False,
) -> Array:
    """Return the labels after some rounds, or as soon as a round changes none.

    A partition sends a sample wherever the rest of the sample's cluster has gone, so a boundary
    that the partitions do not share disappears. The support is divided by the root of each
    cluster's size, as in a cosine, or else the large clusters would swallow the small ones.
    With `beyond_chance`, a cluster counts only the support that its size alone does not explain.
    """
    xp, leverage = namespace(partitions), weighted_squares(Z.V, Z.gains)

    def one_round(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        labels, _, done = carry

        def add(i: Array, support: Array) -> Array:
            table = contingency(partitions[i], labels, size)
            shares = divide(weights[i] * table, table.sum(axis=1, keepdims=True))
            return support + shares[partitions[i]]

        support = loops.fori_loop(0, len(partitions), add, Z.support(labels, size, leverage))
        counts = sizes(labels, size)[None, :]
        chance = support.sum(axis=1, keepdims=True) * divide(counts, counts.sum())
        voted = ((support - beyond_chance * chance) * inverse_root(counts)).argmax(axis=1)
        voted = xp.where(labels >= 0, voted, -1).astype(np.int32)
        voted = xp.where(sizes(voted, size)[labels] > 0, voted, labels)  # no cluster is emptied
        return voted, (voted != labels).any(), done + 1

    first = labels, np.True_, np.int32(0)
    return loops.while_loop(lambda carry: carry[1] & (carry[2] < rounds), one_round, first)[0]


def regression(graphs: Graphs, i: Array, weight: Array) -> Regression:
    """Return the Z of graph i as a voter."""
    return Regression(graphs.V[graphs.source[i]], graphs.gains[i], weight)


def base_partitions(cuts: Cuts, settings: Settings) -> Array:
    """Return the cuts by eigenvectors and then those by likelihood, (cuts, graphs, n)."""
    cut = progress.counted("cutting by likelihood", cut_by_likelihood, len(cuts.labels))
    merged = loops.each(lambda one: cut(one, settings), cuts).swapaxes(0, 1)
    return namespace(cuts).concatenate([cuts.labels[None], merged])


def consensus(cuts: Cuts, stack: Array, Z: Regression, ranks: Any, settings: Settings) -> Array:
    """Return the labels that a stack of base partitions and Z vote for.

    The vote starts from the partition with the highest I / sqrt(H), which lies between a liking for
    even sizes and one for clean cuts. A partition's weight is its I. One with far less entropy than
    the start abstains, since it has most clusters in one, and would drain them into the largest.

    If the graphs' `ranks` are known, the spectral cuts of a high rank also vote alone. Their result
    stands if its clusters intersect, which means that they show less clearly at the lowest rank
    than at the highest. The leading directions then hold only what the clusters share, as faces
    share lighting, and the other partitions would agree on cutting by that.
    """
    xp, rule, size = namespace(cuts), settings.rule, settings.max_k
    flat = stack.reshape(-1, stack.shape[2])
    fits = loops.each(lambda labels: likelihood.of_labels(cuts.edges, labels, size), flat)

    # Where the eigenvectors find only one giant cluster and a few tight groups, their cuts say
    # nothing of most samples, and would send all of those to the largest cluster.
    largest = xp.log(settings.k * np.float32(1))
    is_giant = fits.entropy[: len(cuts.labels)].mean() < rule.giant * largest

    def among(voters: Array) -> Array:
        information, entropy = (xp.maximum(A @ voters.max(axis=0), 1e-9) for A in fits)
        weights = voters.ravel() * information
        start = (weights / entropy**0.5).argmax()
        weights = weights * (entropy >= rule.least_entropy * entropy[start])
        return vote(flat[start], flat, weights / weights.sum(), Z, rule.rounds, size, is_giant)

    everyone, high = np.ones((2, *stack.shape[:2]), np.float32)
    everyone[0] = rule.spectral_cuts_vote
    if ranks is None:
        return among(xp.asarray(everyone))
    high[0], high[1:] = np.greater(ranks, rule.low_rank), 0
    by_all, by_high = loops.each(among, xp.asarray([everyone, high]))
    shares = likelihood.of_labels(cuts.edges, by_high, size).share
    intersect = shares[np.argmin(ranks)] < rule.intersection * shares[np.argmax(ranks)]
    return xp.where(intersect, by_high, by_all)
