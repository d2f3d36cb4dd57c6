"""Combine the candidates, and say how sure each label is."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclar._base import loops
from jaxclar._base.factors import Spectrum, weighted_squares
from jaxclar._base.numerics import divide, root
from jaxclar._graph import likelihood
from jaxclar._graph.kmeans import fill_empty, members, renumber
from jaxclar._graph.neighbours import Edges
from jaxclar._rule.candidates import CLEAR_GAP, Goal, Pool

SAY_OF_Z = 2.0  # over that of all the candidates; a regression shrinks what it predicts
# The search stops early if the candidates agree on this share of the samples, some graph has a
# clear gap, and no cluster is under this share of the even size, as a few near-copies would be.
_AGREED, _SMALLEST = 0.99, 0.2
_COARSE_RANK = 2  # for each cluster
_SEEN = 0.92  # the share of their clarity that clusters keep at the lowest rank, unless they cross
_LEAST_LEFT = 0.05  # of a sample that nearly represents itself, for the others to predict
_VOTERS = 8  # neighbours in each graph that the confidence asks


class Consensus(NamedTuple):
    """The labels of the active samples, and what the pool says of them."""

    labels: Array
    confidence: Array
    information: Array  # how well the labels explain each of the graphs that are reported
    is_clear: Array  # whether more graphs would tell nothing new


class Poll(NamedTuple):
    """How a vote is held."""

    rounds: Any = np.int32(3)
    # It starts from the candidate with the highest I / H^power, once for each of these.
    powers: Any = np.array([0.5, 0], np.float32)


class Regression(NamedTuple):
    """A Z that votes too: one `point` of a stack of `factors`, and how much it counts."""

    factors: Spectrum
    point: Any
    say: Any

    def support(self, labels: Array, size: int) -> Array:
        """Each sample's cluster as its column of Z predicts it, with the sample itself left out.

        A dark face is nearest to the dark faces of others, but is made up of its own person's.
        """
        Z, member = self.factors.at(self.point), members(labels, size, self.factors.V.dtype).T
        gains, prior = Z.values - Z.null, divide(member.sum(axis=0, keepdims=True), member.sum())
        centred = jnp.where(labels[:, None] >= 0, member - prior, 0)
        own = weighted_squares(Z.V, gains)[:, None]
        others = Z.V @ (gains[:, None] * (Z.V.T @ centred)) - own * centred
        predicted = prior + others / jnp.maximum(1 - own, _LEAST_LEFT)
        return self.say * jnp.nan_to_num(predicted).astype(jnp.float32)


def _overlap(a: Array, b: Array, size: int) -> Array:
    """The contingency table of two partitions."""
    table = jnp.zeros((size, size), jnp.float32)
    return table.at[a, b].add(((a >= 0) & (b >= 0)).astype(jnp.float32))


def _sizes(labels: Array, size: int) -> Array:
    return members(labels, size, jnp.float32).sum(axis=1)


def _weights_in_graphs(edges: Edges, degrees: Array, labels: Array, size: int) -> tuple[Any, Any]:
    """For each graph and cluster, the weight inside it and its volume."""
    inside = jnp.where(labels[edges.ends] == labels[None, None, :], edges.weights, 0).sum(axis=1)
    member = members(labels, size, jnp.float32).T
    total = jnp.maximum(degrees.sum(axis=1, keepdims=True), 1e-30)
    return 2 * inside @ member / total, degrees @ member / total


def _degrees(edges: Edges) -> Array:
    return jax.vmap(lambda one: one.weights.sum(axis=0).at[one.ends].add(one.weights))(edges)


def _one_round(
    candidates: Array, weights: Array, Z: Regression | None, size: int, labels: Array
) -> Array:
    """A candidate sends a sample wherever the rest of the sample's cluster has gone.

    A seam that the candidates do not share therefore closes. The support is divided by the root of
    each cluster's size, as in a cosine, or else the large clusters would swallow the small ones.
    """

    def add(i: Array, support: Array) -> Array:
        table = _overlap(candidates[i], labels, size)
        return support + weights[i] * divide(table, table.sum(axis=1, keepdims=True))[candidates[i]]

    support = jnp.zeros((len(labels), size), jnp.float32) if Z is None else Z.support(labels, size)
    support = loops.fori_loop(0, len(candidates), add, support)
    support = divide(support, root(_sizes(labels, size))[None, :])
    voted = jnp.where(labels >= 0, lax.argmax(support, 1, jnp.int32), -1)
    return jnp.where(_sizes(voted, size)[labels] > 0, voted, labels)  # no cluster is emptied


def _beyond_chance(share: Array, labels: Array, size: int) -> Array:
    """A share of samples that have each one's label, from 0 for chance to 1."""
    sizes = _sizes(labels, size)
    chance = divide(sizes, sizes.sum())[labels]
    return jnp.where(chance < 1, divide(share - chance, 1 - chance), 1)


def _neighbours_agree(edges: Edges, labels: Array, size: int) -> Array:
    """How many neighbours share each label. In a small cluster only the first few can."""
    ends, weights = edges.ends[:, :_VOTERS], edges.weights[:, :_VOTERS]
    expected = jnp.maximum(_sizes(labels, size)[labels] // 3, 2)
    asked = (weights > 0) & (jnp.arange(ends.shape[1])[None, :, None] < expected[None, None, :])
    same = asked & (labels[ends] == labels[None, None, :])
    share = divide(*(a.sum(axis=(0, 1), dtype=jnp.float32) for a in (same, asked)))
    return jnp.clip(_beyond_chance(share, labels, size), 0, 1)


def vote(pool: Pool, allowed: Array, Z: Regression | None, poll: Poll, *, max_k: int) -> Array:
    """The labels that the `allowed` candidates, (graphs, cuts), and Z vote for.

    Partitions are rated by I / sqrt(H) over the graphs, which is halfway between a liking for even
    sizes and one for clean cuts. A vote closes seams but opens none. So one starts from the best
    candidate, another from the one with the highest I, and the better outcome wins.
    """
    candidates, degrees = pool.candidates.reshape(-1, pool.pieces.shape[1]), _degrees(pool.edges)
    say = jnp.where(allowed.any(axis=1), pool.say, 0)

    def rate(labels: Array) -> likelihood.Fit:
        return likelihood.fit(*_weights_in_graphs(pool.edges, degrees, labels, max_k))

    def rating(fits: likelihood.Fit, power: Any) -> Array:
        return divide(fits.information @ say, jnp.maximum(fits.entropy @ say, 0) ** power)

    def vote_from(start: Array) -> tuple[Array, Array]:
        # A graph that knows nothing of the first clusters has no say in them.
        weights = jnp.where(
            allowed, (say * jnp.maximum(fits.information[start], 1e-6))[:, None], 0
        ).ravel()
        one_round = functools.partial(_one_round, candidates, weights / weights.sum(), Z, max_k)
        labels = loops.fori_loop(0, poll.rounds, lambda _, now: one_round(now), candidates[start])
        return labels, rating(rate(labels), 0.5)

    fits = lax.map(rate, candidates)
    merits = jax.vmap(lambda power: rating(fits, power))(poll.powers)
    starts = jnp.where(allowed.reshape(1, -1), merits, -jnp.inf).argmax(axis=1)
    outcomes, ratings = lax.map(vote_from, starts)
    return outcomes[ratings.argmax()]


def fine_voters(ranks: Sequence[int]) -> np.ndarray:
    """The spectral cuts of the graphs of a high rank, as a (graphs, cuts) mask."""
    return np.outer(np.greater(ranks, _COARSE_RANK), [True, False])


def choose_voters(pool: Pool, by_fine: Array, *, ranks: tuple[int, ...], max_k: int) -> Array:
    """All the candidates; or only the `fine_voters`, if the clusters that those found cross.

    Such clusters show more clearly in the graph of the highest rank than in that of the lowest. The
    leading directions then hold only what the clusters share, as faces share lighting. The coarse
    graphs would agree on cutting by that, and so would the merges by likelihood.
    """
    weights = _weights_in_graphs(pool.edges, _degrees(pool.edges), by_fine, max_k)
    shares = likelihood.fit(*weights).share
    cross = shares[np.argmin(ranks)] < _SEEN * shares[np.argmax(ranks)]
    return ~cross[None, None] | fine_voters(ranks)


def judge(pool: Pool, labels: Array | None, k: Array, *, max_k: int, reported: int) -> Consensus:
    """What the pool says of some labels, or else of its first candidate.

    A sample's confidence is the share of its cluster that the candidates keep with it, times the
    share of its neighbours that have its label. Only each graph's last cut is asked, since one by
    eigenvectors often spends a cluster on a few near-copies, even where the clusters are clear.
    """
    candidates = pool.candidates[:, -1]
    labels = candidates[0] if labels is None else labels

    def compare(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table = _overlap(labels, candidates[i], max_k)
        kept = divide(table, table.sum(axis=1, keepdims=True))[labels, candidates[i]]
        matched = jnp.minimum(table.max(axis=0).sum(), table.max(axis=1).sum())
        kept = _beyond_chance(kept, candidates[i], max_k) / len(candidates)
        return carry[0] + kept, carry[1] & (matched >= _AGREED * table.sum())

    blank = jnp.zeros(len(labels), jnp.float32), jnp.array(True)
    kept, agreed = loops.fori_loop(0, len(candidates), compare, blank)
    confidence = jnp.clip(kept, 0, 1) * _neighbours_agree(pool.edges, labels, max_k)
    fits = likelihood.fit(*_weights_in_graphs(pool.edges, _degrees(pool.edges), labels, max_k))
    sizes = _sizes(labels, max_k)
    is_even = jnp.sum(sizes * k.astype(sizes.dtype) >= _SMALLEST * sizes.sum()) >= k
    is_clear = (agreed & is_even & (pool.gap.max() >= CLEAR_GAP)) | (k == 1)
    return Consensus(
        labels, jnp.where(labels >= 0, confidence, 0), fits.information[:reported], is_clear
    )


def finish(
    found: Consensus, goal: Goal, asked: Array, original: Array, mask: Array, *, max_k: int
) -> tuple[Array, Array]:
    """The labels and the confidence of all the samples, with every one of the k clusters used."""
    labels = fill_empty(found.labels, -found.confidence, goal.k, max_k)
    sure = (labels == found.labels) & (goal.k == asked)  # fewer clusters than asked earn no trust
    confidence = jnp.where(original >= 0, jnp.where(sure, found.confidence, 0)[original], 0)
    return renumber(with_copies(labels, original, mask), max_k), confidence


def with_copies(labels: Array, original: Array, mask: Array) -> Array:
    """A copy follows its original. A sample of zeros lies in every subspace, so any label fits."""
    first = labels[jnp.argmax(labels >= 0)]
    return jnp.where(mask, jnp.maximum(jnp.where(original >= 0, labels[original], first), 0), -1)
