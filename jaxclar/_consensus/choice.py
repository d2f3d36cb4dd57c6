"""Choose how to read the data: by distance, by angles, under a kernel, or as Gaussians."""

from typing import NamedTuple

import numpy as np

from jaxclar._arrays import draws
from jaxclar._consensus import count, rule
from jaxclar._consensus.answer import Answer
from jaxclar._consensus.apart import squared_distances
from jaxclar._consensus.count import Bounds, Count
from jaxclar._consensus.flats import by_flats
from jaxclar._consensus.graphs import Tools
from jaxclar._consensus.groups import by_distance
from jaxclar._consensus.mixture import by_a_mixture
from jaxclar._consensus.reading import Reading, under_the_kernel
from jaxclar._consensus.twins import is_one_cloud
from jaxclar._samples.kernels import standardised_rows

BY_ANGLES, BY_KERNEL, BY_DISTANCE = range(3)
FEW_FEATURES = 80  # With fewer, subspaces have no room, and the Gaussian kernel is tried too.
_MIXED = 10  # the ratio of the quartiles of the features' deviations, in mixed units
_CLEAN = 0.95  # the I / H from which a cut is clean
_SEPARATE = 0.99  # and that from which its clusters do not even touch
_THIN = 1e-3  # Data are thin if their middle singular value is below this share of the first.
_FEWEST = 8  # samples, to tell the shape of a cloud from
_IN_LENGTH = 0.05  # If their lengths hold less of their variance, the samples lie on a sphere.
_SPARSER = 4  # a squared distance to a nearest neighbour, over a variance of lengths that it hides
_LOOKED_AT = 128  # samples
_GAP_WEIGHT = 0.05  # of the logarithm of an answer's eigengap, beside its I / H
_MARGIN = 0.25  # The kernel must gain this share of what the linear answer's I / H lacks of 1.


class Choice(NamedTuple):
    """An answer, and how it came about."""

    answer: Answer
    estimate: Count | None = None
    geometry: int = BY_ANGLES


def _read(reading: Reading, k: int | Bounds, tools: Tools) -> Choice:
    if not isinstance(k, Bounds):
        return Choice(rule.by_the_rule(reading, k, tools))
    estimate = count.of_views(reading, k, tools)
    return Choice(rule.by_the_rule(reading, estimate.k, tools), estimate)


def _counted(
    found: Answer, reading: Reading, k: int | Bounds, tools: Tools, geometry: int
) -> Choice:
    """Return an answer that the graphs did not give. Without a k, they add the other levels."""
    estimate = count.of_views(reading, k, tools, found.k) if isinstance(k, Bounds) else None
    return Choice(found, estimate, geometry)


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


def _is_one_cluster(X: np.ndarray, reading: Reading, bounds: Bounds, tools: Tools) -> bool:
    """Return whether samples of few features are one cloud, and that is allowed."""
    if bounds.least > 1 or X.shape[1] <= _FEWEST or reading.signal(bounds.first):
        return False
    return is_one_cloud(standardised_rows(X)[:, :-1], tools)


def _are_clean_subspaces(found: Answer, reading: Reading, X: np.ndarray) -> bool:
    """Return whether a linear answer leaves no room for a better one under the kernel."""
    s = reading.view(False, found.k).s
    is_clean = found.share >= _CLEAN or s[len(s) // 2] < _THIN * s[0]
    is_sure = found.gap >= rule.CLEAR_GAP if _has_mixed_units(X) else is_clean
    return is_sure and reading.signal(found.k) > 0


def _flats(found: Answer, reading: Reading, k: int | Bounds, X: np.ndarray) -> Answer | None:
    """Return any lines or planes that better a linear answer, and whose number suits k."""
    least, most = count.range_of(k)
    if most == 1 or _are_clean_subspaces(found, reading, X) or not rule.is_symmetric(X.T):
        return None
    if (probabilities := by_flats(X, found.labels)) is None:
        return None
    flats = Answer(probabilities.argmax(axis=0), found.cuts, probabilities=probabilities)
    return flats if least <= flats.k <= most else None


def _angles_lose_nothing(X: np.ndarray) -> bool:
    """Return whether even neighbours lie so far apart that the samples' lengths cannot matter."""
    index = draws.subset(np.ones(X.shape[1], bool), _LOOKED_AT)
    distances = squared_distances(X[:, index].T, X.T)
    distances[np.arange(len(index)), index] = np.inf
    of_lengths, of_all = np.linalg.norm(X, axis=0).var(), X.var(axis=1).sum()
    return np.median(distances.min(axis=1)) > max(_SPARSER * of_lengths, _IN_LENGTH * of_all)


def _deserves_the_kernel(found: Answer, reading: Reading, k: int | Bounds, X: np.ndarray) -> bool:
    """Return whether the kernel might better a linear answer."""
    if k == 1 or _are_clean_subspaces(found, reading, X):
        return False
    return isinstance(k, Bounds) or _has_mixed_units(X) or not _angles_lose_nothing(X)


def _with_a_mixture(choice: Choice, points: np.ndarray, signal: int) -> Choice:
    """Where the graphs leave doubt, take the labels of any mixture of Gaussians that fits."""
    found = choice.answer
    if signal and choice.geometry == BY_ANGLES:  # The graphs of subspaces seldom have a gap.
        is_settled = found.share >= _CLEAN
    else:
        is_settled = found.gap >= rule.CLEAR_GAP and found.share >= _SEPARATE
    if is_settled:
        return choice
    if (probabilities := by_a_mixture(points, found.labels, signal)) is None:
        return choice
    labels = probabilities.argmax(axis=0)
    are_blobs = choice.geometry == BY_ANGLES and not signal  # New samples go to the nearest.
    geometry = BY_DISTANCE if are_blobs else choice.geometry
    return Choice(
        Answer(labels, found.cuts, probabilities=probabilities), choice.estimate, geometry
    )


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
    # Groups that lie far apart, or have valleys between them, are the clusters.
    if points is not None and (found := by_distance(points, distinct, reading, k, tools)):
        return _counted(found, reading, k, tools, BY_DISTANCE)

    # Otherwise the graphs decide, by angles.
    is_one = isinstance(k, Bounds) and X is not None and _is_one_cluster(X, reading, k, tools)
    if is_one:
        choice = _counted(rule.by_the_rule(reading, 1, tools), reading, k, tools, BY_ANGLES)
    else:
        choice = _read(reading, k, tools)

    # With few features, lines and planes or else the kernel may do better.
    if X is not None:
        if flats := _flats(choice.answer, reading, k, X):
            return _counted(flats, reading, k, tools, BY_ANGLES)
        if not is_one and _deserves_the_kernel(choice.answer, reading, k, X):
            kernel = _read(under_the_kernel(X, reading.view(False, 1).response), k, tools)
            if _kernel_wins(kernel.answer, choice.answer, X):
                choice = kernel._replace(geometry=BY_KERNEL)

    # Graphs lose to a mixture of Gaussians where one fits.
    if points is None or (X is not None and _has_mixed_units(X)):
        return choice
    return _with_a_mixture(choice, points[distinct], reading.signal(choice.answer.k))
