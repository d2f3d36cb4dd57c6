"""Groups that lie far apart, by plain distance: each fits in a ball that is clear of the others.

Such groups are clusters whatever their sizes, spreads and positions. Angles would miss them at
the origin or along one ray, and a graph cut would rather halve a large one than free a small one.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxclar._arrays.numerics import divide, eigh, length, squares, unit_rows
from jaxclar._consensus.labels import Labels, members
from jaxclar._graph.kmeans import CANDIDATES, kmeans, plus_plus_seeds

_LOOKED_AT = 640  # samples
_LINKS = 5  # from each sample to its nearest
_STRETCH = 2  # the longest link, over the distance from its end to that end's second nearest
_FEWEST = 3  # samples in a group; fewer are strays
_MOST_STRAYS = 0.1  # of the samples
_MARGIN = 1.2  # by which the distance of two centres exceeds the sum of the radii
_LUCK = 6  # A few samples may lie close by chance, so the margin grows by this over their number.
# Two blobs may touch and still be plain to see. Their centres then lie so many times the sum of
# their deviations apart; the halves of one flat cloud have 1.7.
_VALLEY = 2.4
_ALIKE = 0.8  # Two blobs of one shape may seem to differ by this factor, by chance.
_SAMPLES_A_DIRECTION = 3  # With fewer, nearly every partition has a valley.
MOST_MEANS = 16  # With more, k-means seldom finds its best.
_FEWEST_FOR_A_MEAN = 10  # samples


def squared_distances(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    distances = A @ (-2 * B.T)
    distances += squares(A, 1)[:, None]
    distances += squares(B, 1)
    return np.maximum(distances, 0, out=distances)


def _draw(points: np.ndarray) -> np.ndarray:
    """Draw half evenly and half by the squared length, so that a small far group is in the draw."""
    chance = squares(points, 1) + squares(points, 1).mean() + 1e-300
    clocks = np.random.default_rng(0).exponential(size=len(points)) / chance
    return np.sort(np.argsort(clocks)[:_LOOKED_AT])


def _linked_pieces(points: np.ndarray) -> Labels:
    """Link each point to its nearest, unless that is a long way for them. Return the pieces."""
    n, count = len(points), min(_LINKS, len(points) - 1)
    distances = squared_distances(points, points)
    np.fill_diagonal(distances, np.inf)
    ends, lengths = np.zeros((count, n), int), np.zeros((count, n))
    for j in range(count):
        ends[j] = distances.argmin(axis=1)
        lengths[j], distances[np.arange(n), ends[j]] = distances[np.arange(n), ends[j]], np.inf
    link, start = np.nonzero(lengths <= _STRETCH**2 * lengths[1][ends])
    links = sparse.coo_array((np.ones(len(start)), (start, ends[link, start])), (n, n))
    return connected_components(links, directed=False)[1]


def balls(points: np.ndarray, labels: Labels) -> tuple[np.ndarray, np.ndarray]:
    """Return the centre and the radius of each group."""
    sizes = np.bincount(labels)
    centres = members(labels, len(sizes)).T @ points / np.maximum(sizes, 1)[:, None]
    radii = np.zeros(len(sizes))
    np.maximum.at(radii, labels, length(points - centres[labels], axis=1))
    return centres, radii


def nearest_ball(points: np.ndarray, centres: np.ndarray, radii: np.ndarray) -> Labels:
    """Return the ball whose surface each point is closest to, or lies within.

    Where balls overlap, their surfaces say little, and the nearest centre decides.
    """
    overlap = squared_distances(centres, centres) < (radii + radii[:, None]) ** 2
    is_clear = not np.triu(overlap, 1).any()
    return (np.sqrt(squared_distances(points, centres)) - is_clear * radii).argmin(axis=1)


def _clear_balls(points: np.ndarray, copies: np.ndarray) -> Labels:
    """Join the pieces of some points until their balls are clear of each other. Strays get -1."""
    groups = _linked_pieces(points)
    is_held = np.bincount(groups, copies)[groups] >= _FEWEST
    if is_held.mean() < 1 - _MOST_STRAYS:
        return np.zeros(len(points), int)
    held = np.unique(groups[is_held], return_inverse=True)[1]
    # Small pieces of one group must have joined before their size is held against them.
    for luck in (0, _LUCK):
        while held.any():
            centres, radii = balls(points[is_held], held)
            sizes = np.bincount(held, copies[is_held])
            reach = (_MARGIN + luck / np.minimum.outer(sizes, sizes)) * (radii + radii[:, None])
            touch = squared_distances(centres, centres) <= reach**2
            count, joined = connected_components(sparse.csr_array(touch), directed=False)
            if count == len(centres):
                break
            held = joined[held]
    groups[is_held], groups[~is_held] = held, -1
    return groups


def k_means(points: np.ndarray, k: int, restarts: int = 3, rounds: int = 10) -> Labels:
    """Return the best of a few short runs of k-means on some rows."""
    everyone = np.ones(len(points), bool)
    draws = np.random.default_rng(0).random((k, restarts, CANDIDATES))
    return kmeans(points, everyone, k, plus_plus_seeds(points, everyone, draws), rounds)


def _has_a_valley(offsets: np.ndarray) -> bool:
    """Return whether centred rows fall into two groups along their widest direction."""
    along = offsets @ eigh(offsets.T @ offsets)[1][:, 0]
    sides = along[along > 0], along[along <= 0]
    if min(map(len, sides)) < _FEWEST_FOR_A_MEAN:
        return False
    return sides[0].mean() - sides[1].mean() > _VALLEY * (sides[0].std() + sides[1].std())


def _clear_means(points: np.ndarray, k: int) -> Labels | None:
    """Return the clusters of k-means, if each pair has a valley along the line between them."""
    if k > MOST_MEANS or len(points) < _SAMPLES_A_DIRECTION * points.shape[1]:
        return None
    groups = k_means(points, k)
    if np.bincount(groups, minlength=k).min() < _FEWEST_FOR_A_MEAN:
        return None
    centres = balls(points, groups)[0]
    offsets = [points[groups == group] - centre for group, centre in enumerate(centres)]
    along = np.array(
        [(one @ unit_rows(centres - centres[i]).T).std(0) for i, one in enumerate(offsets)]
    )
    radii = np.array([np.sqrt(squares(one, 1).mean()) for one in offsets])
    # Texts on one topic stick out along words that the others lack. Blobs are alike in shape, so
    # each of a pair counts as drawn out nearly as far, for its radius, as the other.
    shape = divide(along, radii[:, None])
    widths = np.maximum(shape, _ALIKE * shape.T) * radii[:, None]
    # A clique of near-copies has a valley around it too, but lies among the others.
    reach = np.maximum(_VALLEY * (widths + widths.T), 2 * abs(radii - radii[:, None]))
    is_clear = (squared_distances(centres, centres) > reach**2) | np.eye(k, dtype=bool)
    # A valley inside a cluster shows that k-means had to join blobs, and may have chosen badly.
    return groups if is_clear.all() and not any(map(_has_a_valley, offsets)) else None


def far_groups(points: np.ndarray, k: int | None, may_touch: bool) -> Labels | None:
    """Return the k groups of some centred rows that lie far apart, or two or more without a k.

    With `may_touch`, a valley between every two groups is enough.
    """
    points = points.astype(float)
    drawn = points[_draw(points)]
    signatures = drawn.sum(axis=1) + drawn[:, 0] / 3  # which are equal only for copies
    _, first, copies = np.unique(signatures, return_index=True, return_counts=True)
    if len(first) < _FEWEST or k == 1:
        return None
    drawn = drawn[first]
    groups = _clear_balls(drawn, copies)
    is_found = groups.max() > 0 if k is None else groups.max() + 1 == k
    if not is_found:
        counts = range(MOST_MEANS, 1, -1) if k is None else [k]
        tried = (_clear_means(drawn, count) for count in counts if may_touch)
        if (means := next((one for one in tried if one is not None), None)) is None:
            return None
        groups = means
    return nearest_ball(points, *balls(drawn[groups >= 0], groups[groups >= 0]))
