"""Cut each proposed graph in two ways."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclar._auto import graphs
from jaxclar._auto.rule import RULE, Recipe
from jaxclar._base import loops
from jaxclar._base.factors import Spectrum
from jaxclar._base.numerics import divide, scramble, unit_rows
from jaxclar._graph.embedding import Embedding
from jaxclar._graph.kmeans import lloyd, members, pivots
from jaxclar._graph.neighbours import Neighbours
from jaxclar._runtime import host
from jaxclar._runtime.compilation import compiled
from jaxclar._runtime.meshes import in_any_mesh

_ROUNDS = 30  # of Lloyd's iteration


class Effort(NamedTuple):
    """How many clusters to find, and how hard to try."""

    k: Array
    vectors: Array  # how many the second cut uses
    seed: Array
    restarts: Any


class Pool(NamedTuple):
    """The candidates. Each field has a first axis for the graphs."""

    labels: Any  # (2, n), from the two cuts
    spread: Any  # (2, n), each sample's squared distance to its centre in the k leading vectors
    gap: Any  # Laplacian eigenvalue k over the next
    near: Any  # (voters, n), each sample's nearest neighbours


def vector_count(k: Any) -> Any:
    """How many eigenvectors the second cut uses."""
    return k + (k // 2 + RULE.extra_vectors + abs(k // 2 - RULE.extra_vectors)) // 2  # the larger


@compiled("max_k")
def _add(
    pool: Pool,
    index: Array,
    embedding: Embedding,
    near: Neighbours,
    active: Array,
    effort: Effort,
    max_k: int,
) -> Pool:
    """The first cut is the usual one, on k eigenvectors.

    Where no gap sets those apart from the next, some of them go to a few odd samples, or to a
    variation inside a cluster. The second cut therefore takes more, weighted as by diffusion.
    """
    k, values = effort.k, embedding.laplacian + 1e-4
    after = values[jnp.minimum(k, len(values) - 1)]
    plain = embedding.leading(k)
    diffused = embedding.leading(effort.vectors) * jnp.exp(-RULE.heat * values / after)[None, :]
    rank = jnp.cumsum(active).astype(jnp.uint32)

    def run(i: Array, best: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, cut = jnp.where(i == 0, plain, diffused), jnp.minimum(i, 1)
        points = unit_rows(rows)
        # Dividing by exponential numbers draws each pivot with a chance that follows its claim.
        draws = scramble(rank + (effort.seed + i.astype(jnp.uint32)) * 1_000_003, 1, rows.dtype)
        luck = jnp.where(i == 0, 1, -1 / jnp.log(0.5 + 0.4999 * draws[:, 0]))
        seeds = pivots(jnp.where(i == 0, rows, points), k, max_k, luck)
        labels, cost = lloyd(points, active, k, points[seeds], _ROUNDS)
        inside = members(labels, max_k, rows.dtype)
        usual = unit_rows(plain)
        centres = divide(inside @ usual, inside.sum(axis=1, keepdims=True))
        spread = jnp.where(active, jnp.sum((usual - centres[labels]) ** 2, axis=1), 0)
        better = (jnp.arange(2) == cut) & (cost.sum() < best[2])
        return (
            jnp.where(better[:, None], labels[None, :], best[0]),
            jnp.where(better[:, None], spread[None, :], best[1]),
            jnp.where(better, cost.sum(), best[2]),
        )

    first = pool.labels[0], pool.spread[0], jnp.full(2, jnp.inf, plain.dtype)
    labels, spread, _ = loops.fori_loop(0, 1 + effort.restarts, run, first)
    voters = jnp.where(near.cosines != 0, near.index, -1)[: RULE.voters]
    new = Pool(labels, spread, values[k - 1] / after, voters)
    return jax.tree.map(lambda rows, row: rows.at[index].set(row), pool, new)


@in_any_mesh
def propose(
    factors: Spectrum, active: Array, recipes: Recipe, effort: Effort, max_k: int, phi: float
) -> Pool:
    """Two partitions from the graph of each recipe."""
    size, n = len(recipes.point), len(active)

    def step(index: Any, carry: tuple[Pool, graphs.Last]) -> tuple[Pool, graphs.Last]:
        embedding, last = graphs.embed_next(
            factors, active, recipes, index, effort.vectors, phi, carry[1]
        )
        return _add(carry[0], index, embedding, last.near, active, effort, max_k), last

    first = graphs.nothing_yet(n, vector_count(max_k))
    empty = Pool(
        np.zeros((size, 2, n), np.int32),
        np.zeros((size, 2, n), np.float32),
        np.zeros(size, np.float32),
        np.zeros((size, *first.near.index[: RULE.voters].shape), np.int32),
    )
    return host.repeat(size, step, (empty, first))[0]
