"""Blobs that touch, and that are told apart only by the valleys in the density between them.

K-means cuts the samples into many pieces. Pieces that lie no farther apart than the halves of one
flat cloud do are joined, and Gaussians redraw the borders. A border stays only if the samples thin
out towards it from both sides, which they do not along a curve or in a skewed cloud.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from jaxclar._arrays import draws
from jaxclar._arrays.numerics import divide, eigh, length, unit_rows
from jaxclar._consensus import mixture
from jaxclar._consensus.apart import balls, k_means
from jaxclar._consensus.labels import Labels
from jaxclar._consensus.merging import agglomerate

_LOOKED_AT = 2048  # samples
_PIECE, _MOST_PIECES = 10, 48  # the usual samples in a piece, and the pieces to begin with
_FEWEST = 5  # samples; a smaller piece has no shape
_ANY_SHAPE = 10  # features. In more, only round blobs can be told from chance.
_ROUND = 2  # the most variance of such a blob in one direction, over its mean, beyond chance
_FLAT = 3**0.5  # the distance of the halves of a flat cloud, over the sum of their deviations
_LUCK = 1.5  # That ratio must be higher by this, over the root of the smaller piece's size.
_BORROWED = 2  # samples of a round shape, for each direction, that steady a pair's covariance
_CHOSEN = 2  # K-means puts centres this much farther apart, in squares, than chance does.
_BENT = 0.3  # the most skewness that a blob has, beyond twice that of chance
_DEEP = 0.6  # the highest density at a border, over that at the centres
_SURE, _SURE_OF_A_SIDE = 3.0, 1.5  # standard errors, by which the samples must thin out


class _Pieces:
    """Groups of samples, each with its size, its mean and its scatter."""

    def __init__(self, points: np.ndarray, labels: Labels) -> None:
        self.sizes, self.means = np.bincount(labels), balls(points, labels)[0]
        offsets = [points[labels == i] - mean for i, mean in enumerate(self.means)]
        self.scatters = np.array([one.T @ one for one in offsets])
        self.gains_so_far: list[float] = []

    def lines(self, i: int, others: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return Fisher's direction from group i to each other group.

        With it come the distance of their means along it, and the deviations of both groups.
        """
        both, d = self.scatters[i] + self.scatters[others], self.means.shape[1]
        variance = both.trace(0, 1, 2) / (d * (self.sizes[i] + self.sizes[others])) + 1e-12
        steadied = both + _BORROWED * d * variance[:, None, None] * np.eye(d)
        offsets = self.means[others] - self.means[i]
        directions = unit_rows(np.linalg.solve(steadied, offsets[:, :, None])[:, :, 0])

        def deviations(index: int | np.ndarray) -> np.ndarray:
            along = np.vecdot(directions, (self.scatters[index] @ directions[:, :, None])[:, :, 0])
            return np.sqrt(along.clip(0) / (self.sizes[index] - 1)) + 1e-9

        return directions, np.vecdot(offsets, directions), deviations(i), deviations(others)

    def gains(self, i: int) -> np.ndarray:
        """Return by how much group i lies closer to each group than two blobs would."""
        others, d = np.flatnonzero(self.sizes), self.means.shape[1]
        _, distances, own, theirs = self.lines(i, others)
        by_chance = _CHOSEN * (d - 1) * (own**2 / self.sizes[i] + theirs**2 / self.sizes[others])
        separation = np.sqrt(np.maximum(distances**2 - by_chance, 0)) / (own + theirs)
        gains = np.full(len(self.sizes), -np.inf)
        gains[others] = _FLAT + _LUCK / np.sqrt(self.sizes[others].clip(0, self.sizes[i]))
        gains[others] -= separation
        return gains

    def all_gains(self) -> np.ndarray:
        """Return the `gains` of every group, as rows."""
        return np.array([self.gains(i) for i in range(len(self.sizes))])

    def join(self, i: int, j: int) -> None:
        """Add group j to group i."""
        self.gains_so_far.append(self.gains(i)[j])
        offset, size = self.means[j] - self.means[i], self.sizes[i] + self.sizes[j]
        between = np.outer(offset, offset) * self.sizes[i] * self.sizes[j] / size
        self.scatters[i] += self.scatters[j] + between
        self.means[i] += offset * self.sizes[j] / size
        self.sizes[i], self.sizes[j] = size, 0


def _held(points: np.ndarray, labels: Labels) -> tuple[np.ndarray, Labels]:
    """Leave out the pieces that are too small to have a shape."""
    is_held = np.bincount(labels)[labels] >= _FEWEST
    return points[is_held], np.unique(labels[is_held], return_inverse=True)[1]


def _joined(points: np.ndarray, labels: Labels) -> Labels:
    """Join the closest pieces, for as long as that gains."""
    pieces = _Pieces(points, labels)
    levels = agglomerate(pieces, 1)
    joins = np.argmax(np.r_[pieces.gains_so_far, -1] < 0)
    return levels[len(pieces.sizes) - int(joins)][labels]


def _thinning(at_centre: np.ndarray, at_border: np.ndarray) -> np.ndarray:
    """Return by how many standard errors a count at a border is below half of that at a centre."""
    return divide(at_centre - 2 * at_border, np.sqrt(2 * (at_centre + at_border)))


def _without_false_borders(points: np.ndarray, labels: Labels) -> Labels:
    """Return a group for each piece. Pieces with no valley between them share one.

    On the line between two pieces, the border divides the way as their deviations do. A piece's
    side of it is counted in the last third, and within a third of the piece's centre.
    """
    pieces, everyone = _Pieces(points, labels), np.arange(labels.max() + 1)
    at_centre, at_border = np.zeros((2, len(everyone), len(everyone)))
    for i in everyone:
        directions, distances, own, theirs = pieces.lines(i, everyone)
        thirds = divide((points - pieces.means[i]) @ directions.T, distances * own / (own + theirs))
        thirds = np.where((labels == i)[:, None] | (labels[:, None] == everyone), 3 * thirds, 3)
        at_centre[i] = (abs(thirds) < 1).sum(axis=0)
        at_border[i] = ((thirds > 2) & (thirds < 3)).sum(axis=0)
    falls = _thinning(at_centre, at_border) > _SURE_OF_A_SIDE
    at_centres, at_borders = at_centre + at_centre.T, at_border + at_border.T
    is_deep = (_thinning(at_centres, at_borders) > _SURE) & (2 * at_borders < _DEEP * at_centres)
    return connected_components(~(falls & falls.T & is_deep), directed=False)[1]


def _edge(n: int, d: int) -> float:
    """Return the top variance of n samples of white noise (Marchenko and Pastur, 1967)."""
    return (1 + np.sqrt(d / n)) ** 2


def _components(points: np.ndarray) -> np.ndarray | None:
    """Return the principal components in which blobs could lie, or None if there are none such.

    Of many directions, at least half must be noise, and those are left out.
    """
    (n, d), centred = points.shape, points - points.mean(axis=0)
    variances, directions = eigh(centred.T @ centred / n)
    if not variances[0] > 0:
        return None
    width = d
    if d > _ANY_SHAPE:
        edge = 1.1 * _edge(n, d)
        widths = (j for j in range(2, d // 2 + 1) if variances[j] < edge * np.median(variances[j:]))
        if not (width := next(widths, 0)) or not mixture.are_noise(variances[width:], n):
            return None
    return centred @ directions[:, :width]


def _is_drawn_out(points: np.ndarray, components: np.ndarray) -> bool:
    """Return whether a piece is far from round, as texts are along the words of their topic."""
    (n, width), usual = components.shape, points.var(axis=0).mean()
    return n >= _FEWEST and eigh(np.cov(components.T))[0][0] > _ROUND * _edge(n, width) * usual


def _is_bent(points: np.ndarray, gaussians: mixture.Mixture, labels: Labels) -> bool:
    """Return whether some piece is skewed (Mardia, 1970), as an arc is. Far samples count less."""
    d = points.shape[1]
    for i, size in enumerate(np.bincount(labels)):
        white = (points[labels == i] - gaussians.means[i]) @ gaussians.whitening[i]
        white /= np.maximum(length(white, axis=1) / (np.sqrt(d) + 1), 1)[:, None]
        white -= white.mean(axis=0)
        third_moments = np.einsum("ni,nj,nk->ijk", white, white, white) / size
        if np.sum(third_moments**2) > _BENT + 2 * d * (d + 1) * (d + 2) / size:
            return True
    return False


def between_valleys(points: np.ndarray) -> Labels:
    """Return the blobs of some distinct rows. If there are none, all get the label 0."""
    whole = np.zeros(len(points), int)
    if len(points) < 2 * _PIECE or (components := _components(points)) is None:
        return whole
    points, components = points / components.std(), components / components.std()
    drawn = components[draws.subset(np.ones(len(points), bool), _LOOKED_AT)]
    labels = k_means(drawn, min(len(drawn) // _PIECE, _MOST_PIECES), restarts=1)
    for _ in range(2):  # Pieces that Gaussians have redrawn may prove to be one.
        held, labels = _held(drawn, labels)
        labels = _joined(held, labels)
        if not labels.any():
            return whole
        gaussians = mixture.fit(held, labels, labels.max() + 1, one_shape=False).mixture
        labels = gaussians.most_likely(drawn)
    if points.shape[1] > _ANY_SHAPE:
        pieces = gaussians.most_likely(components)
        each = (pieces == piece for piece in np.unique(pieces))
        if any(_is_drawn_out(points[one], components[one]) for one in each):
            return whole
    held, labels = _held(drawn, labels)
    groups = _without_false_borders(held, labels)
    gaussians = mixture.fit(held, labels, len(groups), one_shape=False).mixture
    return whole if _is_bent(held, gaussians, labels) else groups[gaussians.most_likely(components)]
