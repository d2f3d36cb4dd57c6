"""Groups that lie far apart, by plain distance: each fits in a ball that is clear of the others.

Such groups are clusters whatever their sizes, spreads and positions. Angles would miss them at
the origin or along one ray, and a graph cut would rather halve a large one than free a small one.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxclar._arrays import draws, loops
from jaxclar._arrays.numerics import length, squares
from jaxclar._consensus.labels import Labels, members
from jaxclar._graph.kmeans import CANDIDATES, kmeans, plus_plus_seeds

_LOOKED_AT = 640  # samples
_LINKS = 5  # from each sample to its nearest
_STRETCH = 2  # the longest link, over the distance from its end to that end's second nearest
_FEWEST = 3  # samples in a group; fewer are strays
_MOST_STRAYS = 0.1  # of the samples
_MARGIN = 1.2  # by which the distance of two centres exceeds the sum of the radii
_LUCK = 6  # A few samples may lie close by chance, so the margin grows by this over their number.
_REFERENCES, _BLOCK = 2048, 512  # samples, among which a block of others find their nearest
_EXPLAINED = 0.99  # Groups are balls if the nearest ball gives so many samples their own.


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


def _nearest_ball(points: np.ndarray, centres: np.ndarray, radii: np.ndarray) -> Labels:
    """Return the ball whose surface each point is closest to, or lies within.

    Where balls overlap, their surfaces say little, and the nearest centre decides.
    """
    overlap = squared_distances(centres, centres) < (radii + radii[:, None]) ** 2
    is_clear = not np.triu(overlap, 1).any()
    return (np.sqrt(squared_distances(points, centres)) - is_clear * radii).argmin(axis=1)


def _nearest_row(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return loops.by_blocks(lambda some: squared_distances(some, rows).argmin(1), points, _BLOCK)


def nearest_group(points: np.ndarray, fitted: np.ndarray, labels: Labels) -> Labels:
    """Return each point's nearest ball, or if the groups are none, its nearest row's group."""
    shapes = balls(fitted, labels)
    if np.mean(_nearest_ball(fitted, *shapes) == labels) >= _EXPLAINED:
        return _nearest_ball(points, *shapes)
    index = draws.subset(np.ones(len(fitted), bool), _REFERENCES)
    index = np.union1d(index, np.unique(labels, return_index=True)[1])
    return labels[index[_nearest_row(points, fitted[index].astype(float))]]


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


def far_groups(points: np.ndarray) -> Labels:
    """Return the groups of some centred rows that lie far apart. If there are none, all get 0."""
    drawn = points[_draw(points)]
    signatures = drawn.sum(axis=1) + drawn[:, 0] / 3  # which are equal only for copies
    _, first, copies = np.unique(signatures, return_index=True, return_counts=True)
    if len(first) < _FEWEST:
        return np.zeros(len(points), int)
    drawn = drawn[first]
    groups = _clear_balls(drawn, copies)
    return _nearest_ball(points, *balls(drawn[groups >= 0], groups[groups >= 0]))


def unconnected_groups(points: np.ndarray) -> Labels:
    """Return the groups of some distinct rows that no chain of neighbours joins, as with rings."""
    drawn = points[draws.subset(np.ones(len(points), bool), _REFERENCES)]
    # Even a thin curve holds together once each of its n samples has 2 log n neighbours.
    n, count = len(drawn), min(int(2 * np.log(len(drawn))) + 1, len(drawn) - 1)

    def nearest(some: np.ndarray) -> np.ndarray:
        return np.argpartition(squared_distances(some, drawn), count)[:, : count + 1].copy()

    ends = loops.by_blocks(nearest, drawn, _BLOCK)
    starts = np.arange(n + 1) * (count + 1)
    links = sparse.csr_array((np.ones(ends.size), ends.ravel(), starts), (n, n))
    groups = connected_components(links, directed=False)[1]
    return groups[_nearest_row(points, drawn)] if groups.any() else np.zeros(len(points), int)
