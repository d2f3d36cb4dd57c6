"""k-means, for a traced number of clusters and masked points."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclar._base import loops
from jaxclar._base.numerics import divide, inverse_root

T = TypeVar("T")

_CANDIDATES = 3  # tried for each centre by greedy k-means++
_MAX_ROUNDS = 300


def distances(centres: Array, points: Array) -> Array:
    """Squared distances from centres (..., d) to points (n, d), shaped (..., n)."""
    squares = jnp.sum(centres**2, axis=-1, keepdims=True) - 2 * centres @ points.T
    return jnp.maximum(squares + lax.broadcast_to_rank(jnp.sum(points**2, axis=1), squares.ndim), 0)


def members(labels: Array, max_k: int, dtype: Any) -> Array:
    """The (max_k, n) indicator of the clusters. The label -1 belongs to none."""
    return (labels[None, :] == jnp.arange(max_k, dtype=labels.dtype)[:, None]).astype(dtype)


def centroids(points: Array, labels: Array, max_k: int) -> Array:
    """The mean of each cluster, (max_k, d)."""
    indicator = members(labels, max_k, points.dtype)
    return divide(indicator @ points, indicator.sum(axis=1, keepdims=True))


def draw(key: Array, max_k: int, n_init: int) -> Array:
    """The random numbers of k-means++. Neither the precision nor `max_k` changes one of them."""
    return jax.random.uniform(key, (max_k, n_init, _CANDIDATES), jnp.float32)


def plus_plus_seeds(points: Array, mask: Array, draws: Array) -> Array:
    """Greedy k-means++ seeding. It samples by cumulative weight, which padding does not disturb."""

    def add_centre(nearest: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        draw, first = inputs
        cumulative = jnp.cumsum(nearest)
        chosen = jnp.sum(cumulative[None, :] <= draw[:, None] * cumulative[-1], axis=1)
        candidates = points[jnp.minimum(chosen, len(points) - 1)]
        bound = jnp.where(first & mask, jnp.inf, nearest)
        after = jnp.minimum(distances(candidates, points), bound[None, :])
        best = jnp.where(first, 0, after.sum(axis=1).argmin())
        return after[best], candidates[best]

    inputs = draws, jnp.arange(len(draws)) == 0
    return loops.scan(add_centre, mask.astype(points.dtype), inputs)[1]


def pivot_seeds(rows: Array, k: Array, max_k: int, weights: Array) -> Array:
    """The indices of k rows that are far from each other's span: a pivoted QR.

    That seeds a spectral embedding well even for a hundred clusters (Damle, Minden and Ying,
    2019). Each row's distance from the span is multiplied by its weight, so that restarts differ.
    """

    def add(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        chosen, span, left = carry
        pivot = lax.argmax(left * weights, 0, jnp.int32)
        new = rows[pivot] - (span @ rows[pivot]) @ span
        new *= inverse_root(jnp.sum(new * new))
        slot = lax.iota(jnp.int32, max_k) == j
        span = jnp.where(slot[:, None], new[None, :], span)
        return jnp.where(slot, pivot, chosen), span, left - (rows @ new) ** 2

    span = jnp.zeros((max_k, rows.shape[1]), rows.dtype)
    first = jnp.zeros(max_k, jnp.int32), span, jnp.sum(rows * rows, axis=1)
    return loops.fori_loop(0, k, add, first)[0]


def _lloyd(
    points: Array, mask: Array, k: Array, centres: Array, rounds: int
) -> tuple[Array, Array]:
    """Labels from Lloyd's iteration, and each point's squared distance to its centre."""
    unused = (jnp.arange(len(centres)) >= k)[:, None]

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        centres, previous, _, _, done = carry
        squares = jnp.where(unused, jnp.inf, distances(centres, points))
        labels = jnp.where(mask, lax.argmin(squares, 0, jnp.int32), -1)
        cost = jnp.where(mask, squares.min(axis=0), 0)
        moved = (labels != previous).any()
        return centroids(points, labels, len(centres)), labels, cost, moved, done + 1

    none, zeros = jnp.full(len(points), -1, jnp.int32), jnp.zeros(len(points), points.dtype)
    first: Any = centres, none, zeros, jnp.array(True), jnp.int32(0)
    return loops.while_loop(lambda c: c[3] & (c[4] < rounds), improve, first)[1:3]


def fill_empty(labels: Array, cost: Array, k: Array, max_k: int) -> Array:
    """Give each empty cluster the costliest point that another can spare."""

    def first_empty(labels: Array) -> tuple[Array, Array]:
        sizes = members(labels, max_k, jnp.int32).sum(axis=1)
        empty = jnp.where(sizes == 0, lax.iota(jnp.int32, max_k), max_k).min()
        return empty, (labels >= 0) & (sizes[labels] > 1)

    def is_needed(labels: Array) -> Array:
        empty, spare = first_empty(labels)
        return (empty < k) & spare.any()

    def fill(labels: Array) -> Array:
        empty, spare = first_empty(labels)
        return labels.at[lax.argmax(jnp.where(spare, cost, -jnp.inf), 0, jnp.int32)].set(empty)

    return loops.while_loop(is_needed, fill, labels)


def renumber(labels: Array, max_k: int) -> Array:
    """Number the clusters by first appearance."""
    indicator = members(labels, max_k, bool)
    first = jnp.where(indicator, jnp.arange(len(labels))[None, :], len(labels)).min(axis=1)
    order = jnp.sum(first[None, :] < first[:, None], axis=1, dtype=jnp.int32)
    return jnp.where(labels >= 0, order[labels], -1)


def each_restart(run: Callable[[Array], T], starts: Array) -> T:
    """Run from each start. A single one is not batched, which would only slow its compilation."""
    return jax.vmap(run)(starts) if len(starts) > 1 else lax.map(run, starts)


def kmeans(points: Array, mask: Array, k: Array, seeds: Array, rounds: int = _MAX_ROUNDS) -> Array:
    """The best labels of runs from `seeds`, (restarts, max_k, d): k clusters, and -1 on padding."""
    labels, costs = each_restart(lambda centres: _lloyd(points, mask, k, centres, rounds), seeds)
    best = costs.sum(axis=1).argmin()
    return fill_empty(labels[best], costs[best], k, seeds.shape[1])
