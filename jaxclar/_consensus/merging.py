"""Greedy agglomeration: join the pair of groups that gains most, again and again."""

from typing import Protocol

import numpy as np

_WORST = -1e30  # in place of a gain that is NaN, so that such a pair is joined last


class Groups(Protocol):
    """Groups of samples, and what joining two of them would gain."""

    def gains(self, i: int) -> np.ndarray:
        """Return the gain from joining group i with each group."""

    def all_gains(self) -> np.ndarray:
        """Return the `gains` of every group, as rows."""

    def join(self, i: int, j: int) -> None:
        """Add group j to group i."""


def agglomerate(groups: Groups, least: int) -> dict[int, np.ndarray]:
    """Return each group's cluster, for every number of clusters down to `least`."""
    table = np.fmax(groups.all_gains(), _WORST)
    size = len(table)
    parent, is_left = np.arange(size), np.ones(size, bool)
    np.fill_diagonal(table, -np.inf)
    levels = {size: parent.copy()}
    for count in range(size - 1, least - 1, -1):
        i, j = divmod(int(table.argmax()), size)
        groups.join(i, j)
        parent[parent == j], is_left[j] = i, False
        table[i] = table[:, i] = np.where(is_left, np.fmax(groups.gains(i), _WORST), -np.inf)
        table[i, i] = table[j] = table[:, j] = -np.inf
        levels[count] = (np.cumsum(is_left) - 1)[parent]
    return levels
