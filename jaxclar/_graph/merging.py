"""Greedy agglomeration: join the pair of pieces that gains most, again and again."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxclar._base import loops

S = TypeVar("S")


def agglomerate(
    statistics: S,
    alive: Array,
    gains: Callable[[S, Array], Array],
    join: Callable[[S, Array, Array], S],
    least: Array | int,
) -> Array:
    """Row c of the result is the cluster of each piece when c are left, down to c = `least`.

    `gains(statistics, i)` gives the gain from joining piece i with each piece, and
    `join(statistics, i, j)` adds piece j to piece i. Pieces that are not `alive` are empty.
    """
    size = len(alive)
    pieces, count = lax.iota(jnp.int32, size), alive.sum(dtype=jnp.int32)
    rows, columns = pieces[:, None], pieces[None, :]

    def row(statistics: S, alive: Array, i: Array) -> Array:
        found = jnp.nan_to_num(gains(statistics, i), nan=-1e30, neginf=-1e30).astype(jnp.float32)
        return jnp.where(alive & alive[i] & (pieces != i), found, -jnp.inf)

    def step(turn: Array, carry: Any) -> Any:
        statistics, table, alive, parent, levels = carry
        i = lax.argmax(table.max(axis=1), 0, jnp.int32)
        j = lax.argmax(table[i], 0, jnp.int32)
        statistics, alive = join(statistics, i, j), alive & (pieces != j)
        new, parent = row(statistics, alive, i), jnp.where(parent == j, i, parent)
        table = jnp.where(rows == i, new[None, :], jnp.where(columns == i, new[:, None], table))
        table = jnp.where((rows == j) | (columns == j), -jnp.inf, table)
        left = count - turn - 1
        levels = lax.dynamic_update_index_in_dim(levels, numbered(alive, parent), left, 0)
        return statistics, table, alive, parent, levels

    def numbered(alive: Array, parent: Array) -> Array:
        up_to_parent = alive[None, :] & (columns <= parent[:, None])
        return jnp.maximum(up_to_parent.sum(axis=1, dtype=jnp.int32) - 1, 0)

    table = lax.map(lambda i: row(statistics, alive, i), pieces)
    first = statistics, table, alive, pieces, jnp.tile(numbered(alive, pieces), (size + 1, 1))
    return loops.fori_loop(0, count - least, step, first)[-1]


def add_row(A: Array, i: Array, j: Array) -> Array:
    """A with its row j added to row i."""
    return lax.dynamic_update_index_in_dim(A, A[i] + A[j], i, 0)
