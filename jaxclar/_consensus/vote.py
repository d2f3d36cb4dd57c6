"""Let the cuts of several graphs, and Z, vote. I and H are those of `likelihood`."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from jaxclar._arrays.factors import weighted_squares
from jaxclar._arrays.numerics import divide
from jaxclar._consensus import likelihood
from jaxclar._consensus.cuts import Cut, segments_of
from jaxclar._consensus.graphs import Factor, Tools
from jaxclar._consensus.labels import Labels, adjusted_rand, contingency, members
from jaxclar._runtime import progress
from jaxclar._runtime.host import in_threads

_ROUNDS = 6
_LEVELLING = 1 / 4  # The partitions' support for a cluster is divided by its size to this power.
_LEAST_LEFT = 0.05  # of a sample that nearly represents itself, for the others to predict
_SHARPNESS = 8  # A graph's weight is its I / H to this power.
_MOST_PENALTY = 0.75  # on the entropy. It falls with many clusters, whose sizes average out.
_EVENNESS = 0.4  # The vote starts from the partition with the highest I over H to this power.
_LEAST_DOUBT, _MOST_DOUBT = 0.05, 2.5  # of a kind of partition; the second is over the steadiest's


def predicted_by(Z: Factor, labels: Labels, k: int) -> np.ndarray:
    """Return how far beyond chance Z puts each sample in each cluster, with the sample left out.

    A dark face is nearest to the dark faces of others, but is made up of its own person's.
    """
    member, leverage = members(labels, k).toarray(), weighted_squares(*Z)[:, None]
    member -= member.mean(axis=0)
    by_others = Z.V @ (Z.gains[:, None] * (Z.V.T @ member)) - leverage * member
    return by_others / np.maximum(1 - leverage, _LEAST_LEFT)


def vote(
    labels: Labels,
    partitions: Sequence[Labels],
    weights: Iterable[float],
    Z: Factor | None,
    rounds: int = _ROUNDS,
) -> Labels:
    """Return the labels after some rounds, or as soon as a round changes none.

    A partition sends a sample wherever the rest of the sample's cluster has gone, so a boundary
    that the partitions do not share disappears. That support counts for less in a large
    cluster, which would else swallow the small ones. Z has the weight 1.
    """
    k = max(one.max() for one in (labels, *partitions)) + 1
    for _ in range(rounds):
        support = np.zeros((len(labels), k)) if Z is None else predicted_by(Z, labels, k)
        levelling = divide(len(labels) / k, np.bincount(labels, minlength=k)) ** _LEVELLING
        for partition, weight in zip(partitions, weights, strict=True):
            table = contingency(partition, labels, k)
            shares = table / np.maximum(table.sum(axis=1, keepdims=True), 1)
            support += (weight * shares * levelling).astype(np.float32)[partition]
        voted = support.argmax(axis=1)
        voted = np.where(np.isin(labels, voted), voted, labels)  # No cluster is emptied.
        if (voted == labels).all():
            break
        labels = voted
    return labels


def _three_partitions(cut: Cut, k: int, tools: Tools) -> list[Labels]:
    """Return a graph's spectral cut, and two by likelihood: for uneven sizes, and for even ones.

    Those two merge the graph's segments, and then move single samples.
    """
    graph, segments = cut.graph, segments_of(cut, k, tools)
    between = likelihood.contract(graph.W, segments, segments.max() + 1)
    partitions = [cut.labels]
    for penalty in (cut.share * _MOST_PENALTY * min(1, 2 / np.log(k)), 0):
        merged = likelihood.merge(between, penalty, k)[k][segments]
        partitions.append(likelihood.move(graph, merged, penalty))
    return partitions


def all_partitions(cuts: Sequence[Cut], k: int, tools: Tools) -> list[list[Labels]]:
    """Return the three partitions of each graph."""
    progress.show("voting")
    return in_threads(lambda cut: _three_partitions(cut, k, tools), cuts, cuts[0].n)


def _disagreement(partitions: Sequence[Labels]) -> float:
    """Return how far some partitions are from equal. It is about 1 for unrelated ones."""
    k, pairs = partitions[0].max() + 1, itertools.combinations(partitions, 2)
    return 1 - float(np.mean([adjusted_rand(contingency(a, b, k)) for a, b in pairs] or 1))


def consensus(
    cuts: Sequence[Cut],
    partitions: Sequence[Sequence[Labels]],
    Z: Factor | None,
    most_share: float = 1,
) -> Labels:
    """Return the labels that each graph's partitions, and Z, vote for.

    A graph that is cut more cleanly weighs more, up to an I / H of `most_share`. Two kinds of
    partition abstain:

    - those of a kind on which the graphs disagree far more than on another. They split a large
      cluster that has no boundary in it, and each graph does so somewhere else;
    - one with far less entropy than the start. It has most clusters in one, and would drain them.
    """
    shares = np.array([cut.share for cut in cuts])
    weights = np.clip(shares, 0.01, max(most_share, 0.01)) ** _SHARPNESS
    kinds = list(zip(*partitions, strict=True))
    doubts = np.array([_disagreement(kind) for kind in kinds]) + _LEAST_DOUBT
    steady = np.flatnonzero(doubts <= _MOST_DOUBT * doubts.min()).tolist()
    voters = [own[kind] for own in partitions for kind in steady]
    fits = np.array([[likelihood.of_labels(cut.graph, one) for cut in cuts] for one in voters])
    information, entropy = np.average(fits, axis=1, weights=weights).clip(1e-9).T
    start = np.argmax(information / entropy**_EVENNESS)
    votes = np.repeat(weights, len(steady)) * (entropy >= entropy[start] / 2)
    return vote(voters[start], voters, votes / votes.sum(), Z)
