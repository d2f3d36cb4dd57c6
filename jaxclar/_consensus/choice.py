"""Choose among the readings of the data: by distance, by angles, or under a kernel."""

from typing import NamedTuple

import numpy as np

from jaxclar._arrays.numerics import unit_rows
from jaxclar._consensus import count, rule
from jaxclar._consensus.answer import Answer
from jaxclar._consensus.apart import balls, far_groups
from jaxclar._consensus.count import Bounds, Count
from jaxclar._consensus.graphs import Tools
from jaxclar._consensus.labels import Labels
from jaxclar._consensus.reading import Reading, under_the_kernel
from jaxclar._consensus.twins import has_structure, is_one_cloud
from jaxclar._samples.copies import CHANCE
from jaxclar._samples.kernels import flat_rows, standardised_rows

BY_ANGLES, BY_KERNEL, BY_DISTANCE = range(3)
FEW_FEATURES = 80  # With fewer, subspaces have no room, and the Gaussian kernel is tried too.
_PARALLEL = 0.95  # the least cosine of two directions that count as one
_MIXED = 10  # the ratio of the quartiles of the features' deviations, in mixed units
_CLEAN = 0.95  # the I / H from which a cut is clean
_THIN = 1e-3  # Data are thin if their middle singular value is below this share of the first.
_FEWEST = 8  # samples, to tell the shape of a cloud from
_IN_LENGTH = 0.05  # If their lengths hold less of their variance, the samples lie on a sphere.
_GAP_WEIGHT = 0.05  # of the logarithm of an answer's eigengap, beside its I / H
_MARGIN = 0.25  # The kernel must gain this share of what the linear answer's I / H lacks of 1.


class Choice(NamedTuple):
    """An answer, and how it came about."""

    answer: Answer
    estimate: Count | None = None
    geometry: int = BY_ANGLES


def _are_lines(centres: np.ndarray) -> bool:
    """Return whether groups are the two ends of several lines that cross in their middles."""
    cosines = unit_rows(centres) @ unit_rows(centres).T
    is_paired = ((cosines < -_PARALLEL).sum(axis=1) == 1) & ((cosines > _PARALLEL).sum(axis=1) == 1)
    return len(centres) > 2 and bool(is_paired.all())


def _groups(
    points: np.ndarray, distinct: np.ndarray, k: int | Bounds, tools: Tools, may_touch: bool
) -> Labels | None:
    """Return the distinct samples' groups that lie far apart, if those are the clusters."""
    n = len(distinct)
    if isinstance(k, Bounds) and k.least <= n <= k.first and len(points) > CHANCE * n:
        return np.arange(n)  # A few rows, each of them many times.
    groups = far_groups(points, None if isinstance(k, Bounds) else k, may_touch)
    if groups is None:
        return None
    points, sizes = points[distinct], np.bincount(groups[distinct], minlength=groups.max() + 1)
    groups = groups[distinct]
    if not sizes.all():
        return None
    if isinstance(k, Bounds):
        if _are_lines(balls(points, groups)[0]) or not k.least <= len(sizes) <= k.most:
            return None
    elif sizes.min() > 1:
        return groups
    # The groups may hold more clusters, and a repeated point may only stand for missing data.
    for group in np.flatnonzero(sizes > 1):
        if has_structure(flat_rows(points[groups == group]), groups[groups == group], tools, True):
            return None
    return groups


def _read(reading: Reading, k: int | Bounds, tools: Tools) -> Choice:
    if not isinstance(k, Bounds):
        return Choice(rule.by_the_rule(reading, k, tools))
    estimate = count.of_views(reading, k, tools)
    return Choice(rule.by_the_rule(reading, estimate.k, tools), estimate)


def _has_mixed_units(X: np.ndarray) -> bool:
    """Return whether the features differ so much in spread that angles mean little."""
    spreads = X.std(axis=1)
    low, high = np.quantile(spreads[spreads > 0] if spreads.any() else 0, [0.25, 0.75])
    return bool(high > _MIXED * low)


def _kernel_wins(kernel: Answer, linear: Answer, X: np.ndarray) -> bool:
    """Return whether the kernel's answer is the better one.

    An answer's merit is its I / H in its own graphs, and where both are clean its eigengap. The
    kernel cuts even a subspace cleanly, between x and -x, so it must win by a margin. It also cuts
    up a sphere, so against one cluster of samples of one length it needs a clear gap.
    """
    if kernel.k == 1:
        return False
    if _has_mixed_units(X):
        return True
    if linear.k == 1:
        vary_in_length = np.linalg.norm(X, axis=0).var() >= _IN_LENGTH * X.var(axis=1).sum()
        return vary_in_length or kernel.gap >= rule.CLEAR_GAP
    gain = kernel.share - linear.share + _GAP_WEIGHT * np.log(kernel.gap / linear.gap)
    return gain > _MARGIN * (1 - linear.share)


def choose(
    reading: Reading,
    k: int | Bounds,
    tools: Tools,
    distinct: np.ndarray,
    points: np.ndarray | None,
    X: np.ndarray | None,
) -> Choice:
    """Return the best answer for a given k, or for one within some bounds.

    The rows of `points` keep the distances of all the samples, of which the others have only the
    `distinct` ones. X has the samples themselves if their features are few. Either may be None.
    """
    # Data near more than k directions are subspaces, whose parts may lie anywhere.
    are_blobs = isinstance(k, int) and not reading.signal(k, after=max(k, 2))
    groups = None if points is None else _groups(points, distinct, k, tools, are_blobs)
    if groups is not None:
        estimate = None
        if isinstance(k, Bounds):
            estimate = count.of_views(reading, k, tools, known=groups.max() + 1)
        return Choice(Answer(groups), estimate, BY_DISTANCE)

    if isinstance(k, Bounds) and k.least == 1 and X is not None and len(distinct) > _FEWEST:
        points = standardised_rows(X)[:, :-1]
        if not reading.signal(k.first) and is_one_cloud(points, tools):
            return Choice(rule.by_the_rule(reading, 1, tools), count.of_views(reading, k, tools, 1))

    linear = _read(reading, k, tools)
    found = linear.answer
    if X is None or k == 1:
        return linear
    s = reading.view(False, found.k).s
    is_clean = found.share >= _CLEAN or s[len(s) // 2] < _THIN * s[0]
    is_sure = found.gap >= rule.CLEAR_GAP if _has_mixed_units(X) else is_clean
    if is_sure and reading.signal(found.k):  # Clean subspaces leave no room for a better answer.
        return linear
    kernel = _read(under_the_kernel(X, reading.view(False, 1).response), k, tools)
    return kernel._replace(geometry=BY_KERNEL) if _kernel_wins(kernel.answer, found, X) else linear
