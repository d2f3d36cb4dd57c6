"""Let the cuts of several graphs, and Z, vote. I and H are those of `likelihood`."""

from collections.abc import Sequence

import numpy as np

from jaxclar._arrays.factors import weighted_squares
from jaxclar._arrays.numerics import divide, inverse_root
from jaxclar._consensus import likelihood
from jaxclar._consensus.cuts import Cut, segments_of
from jaxclar._consensus.graphs import Factor, Tools
from jaxclar._consensus.labels import Labels, contingency, members

_ROUNDS = 6
_WEIGHT_OF_Z = 2  # over that of all the partitions, since a regression shrinks its answers
_LEAST_LEFT = 0.05  # of a sample that nearly represents itself, for the others to predict
_SHARPNESS = 8  # A graph's weight is its I / H to this power.
_MOST_PENALTY = 0.75  # on the entropy. It falls with many clusters, whose sizes average out.
_EVENNESS = 0.4  # The vote starts from the partition with the highest I over H to this power.


def predicted_by(Z: Factor, labels: Labels, k: int) -> np.ndarray:
    """Return each sample's cluster as Z predicts it, (n, k), with the sample itself left out.

    A dark face is nearest to the dark faces of others, but is made up of its own person's.
    """
    member, leverage = members(labels, k).toarray(), weighted_squares(*Z)[:, None]
    prior = member.mean(axis=0)
    centred = member - prior
    by_others = Z.V @ (Z.gains[:, None] * (Z.V.T @ centred)) - leverage * centred
    return prior + by_others / np.maximum(1 - leverage, _LEAST_LEFT)


def vote(
    labels: Labels,
    partitions: Sequence[Labels],
    weights: np.ndarray,
    Z: Factor | None,
    rounds: int = _ROUNDS,
) -> Labels:
    """Return the labels after some rounds, or as soon as a round changes none.

    A partition sends a sample wherever the rest of the sample's cluster has gone, so a boundary
    that the partitions do not share disappears. The support is divided by the root of each
    cluster's size, as in a cosine, or else the large clusters would swallow the small ones.
    """
    k = max(one.max() for one in (labels, *partitions)) + 1
    for _ in range(rounds):
        support = np.zeros((len(labels), k), np.float32)
        if Z is not None:
            support += _WEIGHT_OF_Z * predicted_by(Z, labels, k)
        for partition, weight in zip(partitions, weights / weights.sum(), strict=True):
            table = contingency(partition, labels, k)
            shares = divide(weight * table, table.sum(axis=1, keepdims=True))
            support += shares.astype(np.float32)[partition]
        voted = (support * inverse_root(np.bincount(labels, minlength=k))).argmax(axis=1)
        voted = np.where(np.isin(labels, voted), voted, labels)  # No cluster is emptied.
        if (voted == labels).all():
            break
        labels = voted
    return labels


def three_partitions(cut: Cut, k: int, tools: Tools) -> list[Labels]:
    """Return a graph's spectral cut, and two by likelihood: for uneven sizes, and for even ones.

    Each of those merges segments, and then moves single samples. Uneven sizes take finer segments.
    """
    graph, partitions = cut.graph, [cut.labels]
    share = likelihood.of_labels(graph, cut.labels).share
    for penalty, fineness in ((share * _MOST_PENALTY * min(1, 2 / np.log(k)), 2), (0, 1.5)):
        segments = likelihood.move(graph, segments_of(cut, k, tools, fineness), 0)
        between = likelihood.contract(graph.W, segments, segments.max() + 1)
        merged = likelihood.merge(between, penalty, k)[k][segments]
        partitions.append(likelihood.move(graph, merged, penalty))
    return partitions


def consensus(
    cuts: Sequence[Cut], partitions: Sequence[Sequence[Labels]], Z: Factor | None, fair: slice
) -> Labels:
    """Return the labels that each graph's partitions, and Z, vote for.

    A graph that is cut more cleanly weighs more. A sharp graph and a learnt one flatter their cuts,
    so none weighs more than the best of those in `fair`. A partition with far less entropy than the
    start abstains, since it has most clusters in one, and would drain them into the largest.
    """
    shares = np.array([likelihood.of_labels(cut.graph, cut.labels).share for cut in cuts])
    weights = np.clip(shares, 0.01, max(shares[fair].max(), 0.01)) ** _SHARPNESS
    voters = [labels for own in partitions for labels in own]
    fits = np.array([[likelihood.of_labels(cut.graph, one) for cut in cuts] for one in voters])
    information, entropy = np.average(fits, axis=1, weights=weights).clip(1e-9).T
    start = np.argmax(information / entropy**_EVENNESS)
    votes = np.repeat(weights, len(partitions[0])) * (entropy >= entropy[start] / 2)
    return vote(voters[start], voters, votes, Z)
