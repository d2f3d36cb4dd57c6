"""The clusters that plain distance shows: far apart, unconnected, or with valleys between them."""

from collections.abc import Callable

import numpy as np

from jaxclar._arrays.numerics import unit_rows
from jaxclar._consensus.answer import Answer
from jaxclar._consensus.apart import balls, far_groups, unconnected_groups
from jaxclar._consensus.count import Bounds, range_of
from jaxclar._consensus.graphs import Tools
from jaxclar._consensus.labels import Labels
from jaxclar._consensus.mixture import by_a_mixture
from jaxclar._consensus.reading import Reading
from jaxclar._consensus.twins import has_structure
from jaxclar._consensus.valleys import between_valleys
from jaxclar._samples.copies import CHANCE
from jaxclar._samples.kernels import flat_rows

_PICTURE = 2, 3  # features, in which a cluster may have any shape that the eye would see
_PARALLEL = 0.95  # the least cosine of two directions that count as one


def _are_lines(centres: np.ndarray) -> bool:
    """Return whether groups are the two ends of several lines that cross in their middles."""
    cosines = unit_rows(centres) @ unit_rows(centres).T
    is_paired = ((cosines < -_PARALLEL).sum(axis=1) == 1) & ((cosines > _PARALLEL).sum(axis=1) == 1)
    return len(centres) > 2 and bool(is_paired.all())


def _are_subspaces(reading: Reading, k: int) -> bool:
    """Return whether the data lie near more than k directions, which k blobs do not."""
    return reading.signal(k, after=max(k, 2)) > 0


def _finer(
    groups: Labels, points: np.ndarray, split: Callable[..., Labels], reading: Reading, most: int
) -> Labels:
    """Split each group by itself, unless that gives more than `most`, or cuts up subspaces."""
    if groups.max() + 1 >= most:
        return groups
    parts = np.zeros_like(groups)
    for group in range(groups.max() + 1):
        parts[groups == group] = split(points[groups == group])
    finer = np.unique(groups * len(groups) + parts, return_inverse=True)[1]
    k = int(finer.max()) + 1
    return groups if k > most or _are_subspaces(reading, k) else finer


def _may_hold_more(points: np.ndarray, groups: Labels, tools: Tools) -> bool:
    """Return whether the graph of some group shows clusters inside it."""
    inside = (groups == group for group in np.flatnonzero(np.bincount(groups) > 1))
    return any(has_structure(flat_rows(points[one]), groups[one], tools, True) for one in inside)


def by_distance(
    points: np.ndarray, distinct: np.ndarray, reading: Reading, k: int | Bounds, tools: Tools
) -> Answer | None:
    """Return the groups of the `distinct` ones among some rows, if those are the clusters."""
    n = len(distinct)
    if isinstance(k, Bounds) and k.least <= n <= k.first and len(points) > CHANCE * n:
        return Answer(np.arange(n))  # A few rows, each of them many times.
    least, most = range_of(k)
    if most == 1:
        return None
    points = points.astype(float)
    far = far_groups(points)
    if len(np.unique(far[distinct])) <= far.max():  # Some group has only copies of other samples.
        return None
    if isinstance(k, int) and far.max() + 1 < k and _are_subspaces(reading, k):
        return None  # No split into k would be kept.

    points, apart = points[distinct], far[distinct]
    if is_a_picture := points.shape[1] in _PICTURE:
        apart = _finer(apart, points, unconnected_groups, reading, most)
    groups = _finer(apart, points, between_valleys, reading, most)
    sizes = np.bincount(groups)
    if not max(least, 2) <= len(sizes) <= most:
        return None
    if isinstance(k, Bounds) and _are_lines(balls(points, groups)[0]):
        return None
    # A repeated point may only stand for missing data, and take the place of a cluster.
    is_certain = sizes.min() > 1 and (isinstance(k, int) or is_a_picture)
    if not is_certain and _may_hold_more(points, groups, tools):
        return None

    # Where blobs touch, Gaussians say how sure each label is.
    touch = groups.max() > apart.max()
    if touch and (probabilities := by_a_mixture(points, groups, signal=0)) is not None:
        return Answer(probabilities.argmax(axis=0), probabilities=probabilities)
    return Answer(groups)
