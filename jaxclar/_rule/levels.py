"""Partitions into every number of clusters, and how distinct and how steady each level is.

Each graph is cut into too many pieces, which are merged by likelihood down to one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclar._base.numerics import divide
from jaxclar._graph import likelihood
from jaxclar._graph.embedding import Rough, embed
from jaxclar._graph.kmeans import members
from jaxclar._graph.neighbours import Edges
from jaxclar._rule import coding
from jaxclar._rule.candidates import Goal, spectral_cut, tidy_pieces

_SPARE_PIECES = 10
_CHARGE = 0.5  # on the entropy, as in `likelihood`
_SMALL_DROP = 0.5  # nats a sample, which splitting even a true subspace saves


class Trees(NamedTuple):
    """Each field has a first axis for the graphs."""

    pieces: Any  # (n,)
    between: Any  # (pieces, pieces), the weights between them
    merges: Any  # (max_k + 1, pieces), the cluster of each piece at each level


class Levels(NamedTuple):
    """Each field has a first axis for k, from 0 on."""

    scores: Array  # NaN for a k that was not tried
    labels: Array  # (n,)


def grow(edges: Edges, goal: Goal, *, max_k: int) -> Trees:
    """The tree of one graph. `goal.k` is the most that k may be."""
    graph, size = edges.graph(), max_k + _SPARE_PIECES
    count = jnp.clip(goal.active.sum(dtype=jnp.int32) // 2, goal.k, goal.k + _SPARE_PIECES)
    embedding = embed(graph, goal.active, size, count, Rough(goal.seed, count // 2 + 1))
    pieces, between = tidy_pieces(graph, spectral_cut(embedding, goal, count, 1), size, goal.seed)
    return Trees(pieces, between, likelihood.merge(between, _CHARGE, 1)[: max_k + 1])


def _adjusted_rand_index(table: Array) -> Array:
    def pairs(counts: Array, axis: Any) -> Array:
        return jnp.sum(counts * (counts - 1), axis=axis)

    rows, columns = pairs(table.sum(axis=-1), -1), pairs(table.sum(axis=-2), -1)
    chance = divide(rows * columns, pairs(table.sum(axis=-1).sum(axis=-1, keepdims=True), -1))
    return divide(pairs(table, (-2, -1)) - chance, (rows + columns) / 2 - chance)


def score(trees: Trees, goal: Goal, least: Array) -> Levels:
    """The mean modularity of the graphs' partitions, times the mean adjusted Rand index among them.

    A level's labels are those of the graph that agrees best with the others.
    """
    graphs, levels, size = trees.merges.shape
    others = 1 - jnp.eye(graphs, dtype=jnp.float32)
    indicate = jax.vmap(lambda labels: members(labels, size, jnp.float32))
    pieces = indicate(trees.pieces)
    shared = jnp.einsum("apn,bqn->abpq", pieces, pieces)

    def at(k: Array) -> tuple[Array, Array]:
        member = indicate(trees.merges[:, k])
        weights = member @ trees.between @ member.mT
        modularity = jnp.trace(weights, axis1=1, axis2=2) - jnp.sum(
            weights.sum(axis=2) ** 2, axis=1
        )
        tables = jnp.einsum("acp,abpq,bdq->abcd", member, shared, member)
        agreement = jnp.sum(others * _adjusted_rand_index(tables), axis=1)
        central = agreement.argmax()
        labels = jnp.where(goal.active, trees.merges[central, k][trees.pieces[central]], -1)
        value = modularity.mean() * agreement.sum() / others.sum()
        return jnp.where((k >= least) & (k <= goal.k), jnp.maximum(value, 0), jnp.nan), labels

    return Levels(*lax.map(at, lax.iota(jnp.int32, levels)))


def elbow(points: Array, trees: Trees, gaps: Array, goal: Goal, least: Array) -> Array:
    """The k after which another subspace stops shortening the code, helped by the `gaps`."""
    levels, size = trees.merges.shape[1:]

    def lengths(pieces: Array) -> Array:
        return coding.lengths_by_level(points, pieces, size, levels + 1)

    nats = lax.map(lengths, trees.pieces).min(axis=0).astype(jnp.float32)
    drops = jnp.log(jnp.maximum(nats[1:-1] - nats[2:], 0) + _SMALL_DROP)  # from k = 1 to 2, ...
    ks = lax.iota(jnp.int32, levels - 2) + 2
    evidence = 2 * (drops[:-1] - drops[1:]) + gaps[1 : levels - 1]
    allowed = (ks >= least) & (ks <= goal.k) & jnp.isfinite(evidence)
    best = jnp.where(allowed, evidence, -jnp.inf).argmax() + 2 if levels > 2 else 1
    return jnp.clip(best, least, goal.k).astype(jnp.int32)


def choose(levels: Levels, singled_out: Array) -> tuple[Array, Levels]:
    """The level with the best score. One that was singled out, if any, gets 1 on top of its own."""
    scores = levels.scores + (jnp.arange(len(levels.scores)) == singled_out)
    best = lax.argmax(jnp.nan_to_num(scores, nan=-1), 0, jnp.int32)
    return jnp.maximum(best, 1), levels._replace(scores=scores)
