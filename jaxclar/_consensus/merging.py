"""Greedy agglomeration: join the pair of groups that gains most, again and again."""

from typing import Protocol

import numpy as np


class Groups(Protocol):
    """Groups of samples, and what joining two of them would gain."""

    def gains(self, i: int) -> np.ndarray:
        """Return the gain from joining group i with each group."""

    def join(self, i: int, j: int) -> None:
        """Add group j to group i."""


def agglomerate(groups: Groups, size: int, least: int) -> dict[int, np.ndarray]:
    """Return, for each number of clusters from `size` down to `least`, each group's cluster."""
    parent, is_left = np.arange(size), np.ones(size, bool)
    table = np.nan_to_num([groups.gains(i) for i in range(size)], nan=-1e30)
    np.fill_diagonal(table, -np.inf)
    levels = {size: parent.copy()}
    for count in range(size - 1, least - 1, -1):
        i, j = divmod(int(table.argmax()), size)
        groups.join(i, j)
        parent[parent == j], is_left[j] = i, False
        table[i] = table[:, i] = np.where(is_left, np.fmax(groups.gains(i), -1e30), -np.inf)
        table[i, i] = table[j] = table[:, j] = -np.inf
        levels[count] = (np.cumsum(is_left) - 1)[parent]
    return levels
