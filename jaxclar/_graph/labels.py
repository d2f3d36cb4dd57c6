"""Counting and renumbering labels. The label -1 belongs to no cluster."""

from typing import Any

import numpy as np

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array, namespace, put, segment_sum


def indicator(labels: Array, size: int, dtype: Any = np.float32) -> Array:
    """Return the labels one-hot, along a new last axis of this size."""
    clusters = np.arange(size, dtype=labels.dtype).reshape((1,) * labels.ndim + (size,))
    return (labels[..., None] == clusters).astype(dtype)


def sizes(labels: Array, size: int) -> Array:
    """Return the number of samples in each cluster, as floats."""
    return segment_sum(namespace(labels).ones(len(labels), np.float32), labels, size)


def fill_empty(labels: Array, cost: Array, k: Array, max_k: int) -> Array:
    """Give each empty one of the k clusters the costliest sample that another can spare."""
    xp = namespace(labels, cost, k)

    def is_needed(labels: Array) -> Array:
        counts = sizes(labels, max_k)
        return ((counts == 0) & (np.arange(max_k) < k)).any() & (counts > 1).any()

    def fill(labels: Array) -> Array:
        counts = sizes(labels, max_k)
        spare = xp.where((labels >= 0) & (counts[labels] > 1), xp.nan_to_num(cost), -np.inf)
        return put(labels, spare.argmax(), counts.argmin())

    return loops.while_loop(is_needed, fill, xp.asarray(labels))


def renumber(labels: Array, max_k: int) -> Array:
    """Number the clusters by their first appearance."""
    xp, member = namespace(labels), indicator(labels, max_k, bool)
    first = xp.where(member.any(axis=0), member.argmax(axis=0), len(labels))
    order = (first[None, :] < first[:, None]).sum(axis=1)
    return xp.where(labels >= 0, order[labels], -1).astype(np.int32)
