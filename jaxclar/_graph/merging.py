"""Greedy agglomeration: join the pair of groups that gains most, again and again."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array, namespace, put

S = TypeVar("S")


def agglomerate(
    statistics: S,
    alive: Array,
    gains: Callable[[S, Array], Array],
    join: Callable[[S, Array, Array, Array], S],
    least: Array,
) -> Array:
    """Return a table whose row c has each group's cluster when c are left, down to c = `least`.

    `gains(statistics, i)` gives the gain from joining group i with each group, and
    `join(statistics, i, j, gain)` adds group j to group i. Groups that are not `alive` are empty.
    """
    xp, size = namespace(statistics), len(alive)
    groups, count = xp.arange(size, dtype=np.int32), alive.sum()

    def row(statistics: S, alive: Array, i: Array) -> Array:
        found = xp.fmax(gains(statistics, i), -1e30).astype(np.float32)  # which replaces NaN too
        return xp.where(alive & alive[i] & (groups != i), found, -np.inf)

    def numbered(alive: Array, parent: Array) -> Array:
        return xp.maximum(xp.cumsum(alive, dtype=np.int32) - 1, 0)[parent]

    def step(turn: Array, carry: Any) -> Any:
        statistics, table, alive, parent, levels = carry
        i, j = divmod(table.argmax().astype(np.int32), size)
        statistics, alive = join(statistics, i, j, table[i, j]), alive & (groups != j)
        both = xp.stack([i, j])
        new = xp.stack([row(statistics, alive, i), xp.full(size, -np.inf, "f4")])
        table = put(put(table, both, new), (slice(None), both), new.T)
        parent = xp.where(parent == j, i, parent)
        return (
            statistics,
            table,
            alive,
            parent,
            put(levels, count - turn - 1, numbered(alive, parent)),
        )

    table = loops.each(lambda i: row(statistics, alive, i), groups)
    first = statistics, table, alive, groups, xp.tile(numbered(alive, groups), (size + 1, 1))
    return loops.fori_loop(0, count - least, step, first)[-1]


def add_row(A: Array, i: Array, j: Array) -> Array:
    """Return A with its row j added to row i."""
    return put(A, i, A[i] + A[j])
