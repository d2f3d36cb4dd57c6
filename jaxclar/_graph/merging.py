"""Greedy agglomeration: join the pair of groups that gains most, again and again."""

from typing import Any

import numpy as np

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array, namespace, put, put_row_and_column


def agglomerate(statistics: Any, alive: Array, gains: Any, join: Any, least: Array) -> Array:
    """Return a table whose row c has each group's parent when c are left, down to c = `least`.

    `gains(statistics, i)` gives the gain from joining group i with each group, and
    `join(statistics, i, j, gain)` adds group j to group i. Groups that are not `alive` are empty.
    """
    xp, size = namespace(statistics), len(alive)
    groups, count = xp.arange(size, dtype=np.int32), alive.sum()
    first = xp.where(alive, groups, alive.argmax()).astype(np.int32)

    def row(statistics: Any, parent: Array, i: Array) -> Array:
        found = xp.fmax(gains(statistics, i), -1e30).astype(np.float32)  # which replaces NaN too
        return xp.where((parent == groups) & (parent[i] == i) & (groups != i), found, -np.inf)

    def step(turn: Array, carry: Any) -> Any:
        statistics, table, parent, levels = carry
        i, j = divmod(table.argmax().astype(np.int32), size)
        statistics, parent = join(statistics, i, j, table[i, j]), xp.where(parent == j, i, parent)
        table = put_row_and_column(table, i, row(statistics, parent, i))
        table = put_row_and_column(table, j, np.float32(-np.inf))
        return statistics, table, parent, put(levels, count - turn - 1, parent, copy=False)

    table = loops.each(lambda i: row(statistics, first, i), groups)
    carry = statistics, table, first, xp.tile(first, (size + 1, 1))
    return loops.fori_loop(0, count - least, step, carry)[-1]


def numbered(parents: Array) -> Array:
    """Return each group's cluster, counted from 0, for one or more rows of `agglomerate`."""
    xp, groups = namespace(parents), np.arange(parents.shape[-1])
    is_root = parents == xp.broadcast_to(groups, parents.shape)
    return xp.take_along_axis(xp.cumsum(is_root, axis=-1, dtype=np.int32) - 1, parents, -1)


def join(A: Array, i: Array, j: Array, more: Array = 0) -> Array:
    """Return A with its row j, and some `more`, added to row i."""
    return put(A, i, A[i] + A[j] + more)
