"""Let the candidates and Z vote. I and H are the information and entropy of `likelihood`."""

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
from jaxclar._graph.kmeans import members
from jaxclar._rule import scores
from jaxclar._rule.candidates import Pool

SAY_OF_Z = 2.0  # over that of all the candidates; a regression shrinks what it predicts
_COARSE_RANK = 2  # for each cluster
_SEEN = 0.92  # the share of their clarity that clusters keep at the lowest rank, unless they cross
_LEAST_LEFT = 0.05  # of a sample that nearly represents itself, for the others to predict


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


def _one_round(
    candidates: Array, weights: Array, Z: Regression | None, size: int, labels: Array
) -> Array:
    """A candidate sends a sample wherever the rest of the sample's cluster has gone.

    A seam that the candidates do not share therefore closes. The support is divided by the root of
    each cluster's size, as in a cosine, or else the large clusters would swallow the small ones.
    """

    def add(i: Array, support: Array) -> Array:
        table = scores.overlap(candidates[i], labels, size)
        return support + weights[i] * divide(table, table.sum(axis=1, keepdims=True))[candidates[i]]

    support = jnp.zeros((len(labels), size), jnp.float32) if Z is None else Z.support(labels, size)
    support = loops.fori_loop(0, len(candidates), add, support)
    support = divide(support, root(scores.sizes(labels, size))[None, :])
    voted = jnp.where(labels >= 0, lax.argmax(support, 1, jnp.int32), -1)
    return jnp.where(scores.sizes(voted, size)[labels] > 0, voted, labels)  # no cluster is emptied


def vote(pool: Pool, allowed: Array, Z: Regression | None, poll: Poll, *, max_k: int) -> Array:
    """The labels that the `allowed` candidates, (graphs, cuts), and Z vote for.

    Partitions are rated by I / sqrt(H) over the graphs, which is halfway between a liking for even
    sizes and one for clean cuts. A vote closes seams but opens none. So one starts from the best
    candidate, another from the one with the highest I, and the better outcome wins.
    """
    candidates, degrees = (
        pool.candidates.reshape(-1, pool.pieces.shape[1]),
        scores.degrees(pool.edges),
    )
    say = jnp.where(allowed.any(axis=1), pool.say, 0)

    def rate(labels: Array) -> likelihood.Fit:
        return scores.fit_in_graphs(pool.edges, degrees, labels, max_k)

    def rating(fits: likelihood.Fit, power: Any) -> Array:
        return divide(fits.information @ say, jnp.maximum(fits.entropy @ say, 0) ** power)

    def vote_from(start: Array) -> tuple[Array, Array]:
        # A graph that knows nothing of the first clusters has no say in them.
        informed = say * jnp.maximum(fits.information[start], 1e-6)
        weights = jnp.where(allowed, informed[:, None], 0).ravel()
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


def clusters_cross(pool: Pool, by_fine: Array, *, ranks: tuple[int, ...], max_k: int) -> Array:
    """Whether the clusters that the `fine_voters` found cross, so that no others may vote.

    Such clusters show more clearly in the graph of the highest rank than in that of the lowest. The
    leading directions then hold only what the clusters share, as faces share lighting. The coarse
    graphs would agree on cutting by that, and so would the merges by likelihood.
    """
    shares = scores.fit_in_graphs(pool.edges, scores.degrees(pool.edges), by_fine, max_k).share
    return shares[np.argmin(ranks)] < _SEEN * shares[np.argmax(ranks)]
