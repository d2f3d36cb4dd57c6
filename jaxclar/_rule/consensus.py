"""Say how sure each label is, and whether the search may stop."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclar._base import loops
from jaxclar._base.numerics import divide
from jaxclar._graph.kmeans import fill_empty, renumber
from jaxclar._graph.neighbours import Edges
from jaxclar._rule import scores
from jaxclar._rule.candidates import CLEAR_GAP, Goal, Pool

# The search stops early if the candidates agree on this share of the samples, some graph has a
# clear gap, and no cluster is under this share of the even size, as a few near-copies would be.
_AGREED, _SMALLEST = 0.99, 0.2
_VOTERS = 8  # neighbours in each graph that the confidence asks


class Consensus(NamedTuple):
    """The labels of the active samples, and what the pool says of them."""

    labels: Array
    confidence: Array
    information: Array  # how well the labels explain each of the graphs that are reported
    is_clear: Array  # whether more graphs would tell nothing new


def _beyond_chance(share: Array, labels: Array, size: int) -> Array:
    """A share of samples that have each one's label, from 0 for chance to 1."""
    chance = divide(scores.own_sizes(labels, size), jnp.sum(labels >= 0, dtype=jnp.float32))
    return jnp.where(chance < 1, divide(share - chance, 1 - chance), 1)


def _neighbours_agree(edges: Edges, labels: Array, size: int) -> Array:
    """How many neighbours share each label. In a small cluster only the first few can."""
    ends, weights = edges.ends[:, :_VOTERS], edges.weights[:, :_VOTERS]
    fellows = jnp.maximum(scores.own_sizes(labels, size), 6)  # a third of them are asked
    place = 1 + lax.broadcasted_iota(jnp.float32, ends.shape, 1)
    asked = (weights > 0) & (3 * place <= fellows[None, None, :])
    same = asked & (labels[ends] == labels[None, None, :])
    share = divide(*(a.sum(axis=(0, 1), dtype=jnp.float32) for a in (same, asked)))
    return jnp.clip(_beyond_chance(share, labels, size), 0, 1)


def judge(pool: Pool, labels: Array | None, k: Array, *, max_k: int, reported: int) -> Consensus:
    """What the pool says of some labels, or else of its first candidate.

    A sample's confidence is the share of its cluster that the candidates keep with it, times the
    share of its neighbours that have its label. Only each graph's last cut is asked, since one by
    eigenvectors often spends a cluster on a few near-copies, even where the clusters are clear.
    """
    candidates = pool.candidates[:, -1]
    labels = candidates[0] if labels is None else labels

    def compare(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table = scores.overlap(labels, candidates[i], max_k)
        kept = divide(table, table.sum(axis=1, keepdims=True))[labels, candidates[i]]
        matched = jnp.minimum(table.max(axis=0).sum(), table.max(axis=1).sum())
        kept = _beyond_chance(kept, candidates[i], max_k) / len(candidates)
        return carry[0] + kept, carry[1] & (matched >= _AGREED * table.sum())

    blank = jnp.zeros(len(labels), jnp.float32), jnp.array(True)
    kept, agreed = loops.fori_loop(0, len(candidates), compare, blank)
    confidence = jnp.clip(kept, 0, 1) * _neighbours_agree(pool.edges, labels, max_k)
    first = Edges(pool.edges.ends[:reported], pool.edges.weights[:reported])
    fits = scores.fit_in_graphs(first, scores.degrees(first), labels, max_k)
    sizes = scores.sizes(labels, max_k)
    is_even = jnp.sum(sizes * k.astype(sizes.dtype) >= _SMALLEST * sizes.sum()) >= k
    is_clear = (agreed & is_even & (pool.gap.max() >= CLEAR_GAP)) | (k == 1)
    return Consensus(labels, jnp.where(labels >= 0, confidence, 0), fits.information, is_clear)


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
