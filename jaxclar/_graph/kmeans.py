"""k-means, for a traced number of clusters and masked points. All the restarts run at once."""

from typing import Any

import numpy as np

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array, namespace, put
from jaxclar._arrays.numerics import squares
from jaxclar._graph.labels import fill_empty, indicator

CANDIDATES = 3  # that greedy k-means++ tries for each centre


def plus_plus_seeds(points: Array, mask: Array, draws: Array) -> Array:
    """Return the indices of greedy k-means++ seeds, (restarts, max_k).

    `draws` are uniform, (max_k, restarts, `CANDIDATES`). They pick samples by cumulative weight,
    which padding does not disturb.
    """
    xp, (max_k, restarts, _), lengths = namespace(points, draws), draws.shape, squares(points, 1)
    each = np.arange(restarts)

    def add_centre(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        nearest, seeds = carry
        cumulative = xp.cumsum(nearest, axis=1)
        targets = xp.asarray(draws)[j].astype(points.dtype) * cumulative[:, -1:]
        tried = xp.minimum((cumulative[:, None] <= targets[..., None]).sum(axis=2), len(mask) - 1)
        products = (points[tried.ravel()] @ points.T).reshape(*tried.shape, -1)
        distances = xp.maximum(lengths[tried][..., None] - 2 * products + lengths[None, None], 0)
        after = xp.minimum(distances, xp.where((j == 0) & mask[None], np.inf, nearest)[:, None])
        best = after.sum(axis=2).argmin(axis=1) * (j > 0)
        return after[each, best], put(seeds, j, tried[each, best])

    first = xp.tile(mask.astype(points.dtype), (restarts, 1)), xp.zeros((max_k, restarts), np.int32)
    return loops.fori_loop(0, max_k, add_centre, first)[1].T


def lloyd(points: Array, mask: Array, k: Array, centres: Array, rounds: int) -> tuple[Array, ...]:
    """Run Lloyd's iteration from each set of `centres`, (restarts, max_k, d).

    For each restart it returns the centres, the labels, and each point's squared distance.
    """
    xp, (restarts, max_k, d), n = namespace(points, centres), centres.shape, len(points)
    unused = xp.where(np.arange(max_k) < k, 0, np.inf).astype(points.dtype)[None, :]
    lifted = xp.hstack([points, xp.ones((n, 1), points.dtype)])  # whose sums also count the points

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        centres, previous, _, done = carry
        # These are the squared distances, less the squared lengths of the points.
        offsets = (points @ (-2 * centres.reshape(-1, d).T)).reshape(n, restarts, max_k)
        offsets += ((centres**2).sum(axis=2) + unused)[None]
        labels = xp.where(mask[None], offsets.argmin(axis=2).T, -1).astype(np.int32)
        sums = indicator(labels, max_k, points.dtype).mT @ lifted[None]
        centres = sums[..., :d] / xp.maximum(sums[..., d:], 1)
        return centres, labels, (labels != previous).any(), done + 1

    first: Any = centres, xp.full((restarts, len(mask)), -1, np.int32), np.True_, np.int32(0)
    centres, labels, _, _ = loops.while_loop(lambda c: c[2] & (c[3] < rounds), improve, first)
    away = points[None] - centres[np.arange(restarts)[:, None], labels]
    return centres, labels, xp.einsum("rnd,rnd->rn", away, away) * mask[None]


def kmeans(points: Array, mask: Array, k: Array, seeds: Array, rounds: int = 300) -> Array:
    """Return the best labels from `seeds`, (restarts, max_k). All k are used, and padding is -1."""
    _, labels, costs = lloyd(points, mask, k, points[seeds], rounds)
    best = costs.sum(axis=1).argmin()
    return fill_empty(labels[best], costs[best], k, seeds.shape[1])
