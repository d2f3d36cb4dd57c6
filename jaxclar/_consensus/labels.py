"""Counting the clusters of partitions, whose labels run from 0."""

from typing import TypeAlias

import numpy as np
from scipy import sparse

Labels: TypeAlias = np.ndarray  # (n,)


def members(labels: Labels, k: int) -> sparse.csr_array:
    """Return the (n, k) matrix that has a 1 where a sample is in a cluster."""
    n = len(labels)
    starts = np.arange(n + 1, dtype=np.int32)
    return sparse.csr_array((np.ones(n, np.float32), labels.astype(np.int32), starts), (n, k))


def contingency(a: Labels, b: Labels, k: int) -> np.ndarray:
    """Return how many samples each cluster of one partition shares with each of another."""
    return np.bincount(a.astype(np.int64) * k + b, minlength=k * k).reshape(k, k)


def agreement(a: Labels, b: Labels, k: int) -> float:
    """Return the share of the samples on which two partitions agree, whatever their numbering."""
    table = contingency(a, b, k)
    return min(table.max(axis=0).sum(), table.max(axis=1).sum()) / len(a)


def adjusted_rand(table: np.ndarray) -> float:
    """Return Rand's index of a table of `contingency`: 0 for chance, and 1 for equal partitions."""
    counts = table.ravel(), table.sum(axis=0), table.sum(axis=1)
    both, first, second = (float(one @ (one - 1)) for one in counts)
    chance = first * second / max(table.sum() * (table.sum() - 1), 1)
    most = (first + second) / 2 - chance
    return (both - chance) / most if most else 1.0


def by_first_appearance(labels: Labels) -> Labels:
    """Number the clusters in the order in which they first appear."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]
