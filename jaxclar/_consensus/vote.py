"""Let the base partitions and Z vote. I and H are the information and entropy of `likelihood`."""

from typing import NamedTuple

import numpy as np

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array, namespace
from jaxclar._arrays.factors import weighted_squares
from jaxclar._arrays.numerics import divide, inverse_root
from jaxclar._graph import likelihood
from jaxclar._graph.labels import contingency, indicator, sizes
from jaxclar._graph.neighbours import Edges
from jaxclar._pipeline.settings import Settings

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


def vote(
    labels: Array, partitions: Array, weights: Array, Z: Regression, rounds: int, size: int
) -> Array:
    """Return the labels after some rounds, or as soon as a round changes none.

    A partition sends a sample wherever the rest of the sample's cluster has gone, so a boundary
    that the partitions do not share disappears. The support is divided by the root of each
    cluster's size, as in a cosine, or else the large clusters would swallow the small ones.
    """
    xp, leverage = namespace(partitions), weighted_squares(Z.V, Z.gains)

    def one_round(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        labels, _, done = carry

        def add(i: Array, support: Array) -> Array:
            table = contingency(partitions[i], labels, size)
            return (
                support
                + divide(weights[i] * table, table.sum(axis=1, keepdims=True))[partitions[i]]
            )

        support = loops.fori_loop(0, len(partitions), add, Z.support(labels, size, leverage))
        voted = (support * inverse_root(sizes(labels, size))[None, :]).argmax(axis=1)
        voted = xp.where(labels >= 0, voted, -1).astype(np.int32)
        voted = xp.where(sizes(voted, size)[labels] > 0, voted, labels)  # no cluster is emptied
        return voted, (voted != labels).any(), done + 1

    first = labels, np.True_, np.int32(0)
    return loops.while_loop(lambda carry: carry[1] & (carry[2] < rounds), one_round, first)[0]


def consensus(
    edges: Edges, partitions: Array, voters: Array, Z: Regression, settings: Settings
) -> Array:
    """Hold a vote for each row of `voters`, which says which of the partitions take part in it.

    The partitions are rated on the graphs of those voters. The vote starts from the highest
    I / sqrt(H), which lies between a liking for even sizes and one for clean cuts. A partition
    weighs as its I, so one with a giant cluster counts little.
    """
    xp, size = namespace(partitions), settings.max_k
    fits = loops.each(lambda labels: likelihood.of_labels(edges, labels, size), partitions)

    def among(voters: Array) -> Array:
        graphs = voters.reshape(-1, len(edges.ends)).any(axis=0).astype(np.float32)
        information, entropy = (xp.maximum(A @ graphs, 1e-9) for A in fits)
        merits = information / entropy**0.5
        start = partitions[xp.where(voters, merits, -np.inf).argmax()]
        weights = voters * information / (voters * information).sum()
        return vote(start, partitions, weights, Z, settings.rule.rounds, size)

    return loops.each(among, xp.asarray(voters))
