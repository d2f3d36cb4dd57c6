"""Find the samples that only repeat another. Left alone, they would claim a cluster."""

import functools

import numpy as np

from jaxclar._arrays import columns, draws
from jaxclar._arrays.backend import Array
from jaxclar._arrays.columns import Data
from jaxclar._arrays.numerics import divide, epsilon, inverse_root, squares
from jaxclar._runtime import host
from jaxclar._runtime.compilation import compiled, if_large

_SKETCH = 16  # random projections that stand in for a sample
_LOOKED_AT = 256  # samples, which give the spreads of the features
_WINDOW = 64  # how many samples, next in the order of one projection, each is compared with
_SHARE = 0.1  # a copy is this much closer to its original than samples are to their nearest
_ROUNDING = 1e-5
CHANCE = 3  # so many samples of a thin subspace may nearly meet by chance
_GROUPS = 32  # the largest, which may be tight clusters
_APART = 2  # times the usual distance to a nearest neighbour
_STEP = 4  # the least ratio of the distances between originals and between copies, if all have some
_ORIGINALS = 4  # that must then be left for each cluster


@functools.partial(compiled, pays=if_large)
def _sketch(unit: Data, lengths: Array) -> tuple[Array, Array]:
    """Return rows that hold each sample's direction, and rows for its standardised features."""
    index = draws.subset(lengths > 0, _LOOKED_AT)
    some = columns.scale_columns(unit[:, index], lengths[index])
    shares = divide(lengths[index] > 0, (lengths[index] > 0).sum()).astype(unit.dtype)
    mean, mean_square = some @ shares, columns.entrywise(some, lambda x: x * x) @ shares
    variances = mean_square - mean**2
    varies = variances > 100 * epsilon(variances) * mean_square
    weights = inverse_root(variances * varies.sum(dtype=unit.dtype)) * varies
    turn = draws.normal(np.ones(unit.shape[0], bool), _SKETCH).astype(unit.dtype) / _SKETCH**0.5
    features = unit.T @ (weights[:, None] * turn) * lengths[:, None]
    return unit.T @ turn, features - ((weights * mean) @ turn)[None, :]


def _closest_before(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the closest of the few points before each one from the second on, and its distance."""
    padded = np.vstack([np.full((_WINDOW - 1, points.shape[1]), 1e9), points[:-1]])
    before = np.lib.stride_tricks.sliding_window_view(padded, _WINDOW, axis=0)
    energies = np.lib.stride_tricks.sliding_window_view(squares(padded, 1), _WINDOW)
    nearness = 2 * np.einsum("nd,ndw->nw", points[1:], before) - energies
    closest = np.arange(1, len(points)) - _WINDOW + nearness.argmax(axis=1)
    return closest, np.linalg.norm(points[1:] - points[closest], axis=1)


def _first_of_chain(closest: np.ndarray, is_copy: np.ndarray) -> np.ndarray:
    """Follow each point from copy to original, to the end."""
    parent = np.r_[0, np.where(is_copy, closest, np.arange(1, len(closest) + 1))]
    while (parent != parent[parent]).any():
        parent = parent[parent]
    return parent


def _all_have_copies(closest: np.ndarray, gaps: np.ndarray, k: int) -> np.ndarray | None:
    """Return the originals if most of them have near-copies, which then set the usual distance."""
    descending, least = np.sort(gaps[gaps > _ROUNDING])[::-1], _ORIGINALS * k
    steps = descending[least:-1] / descending[least + 1 :]
    if k == 0 or not len(steps) or steps.max() < _STEP:
        return None
    first = _first_of_chain(closest, gaps < descending[least + steps.argmax()])
    return first if np.median(np.unique(first, return_counts=True)[1]) > 1 else None


def _is_tight_cluster(points: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Return which samples are in a group that lies apart. Copies lie among the other samples."""
    counts = np.bincount(first)
    largest = np.argsort(-counts, kind="stable")[:_GROUPS]
    largest = largest[counts[largest] > CHANCE]
    if not len(largest) or counts.max() == len(first):
        return np.zeros(len(first), bool)

    def to_others(group: int) -> float:
        return squares(points[first != group] - points[group], 1).min()

    usual = np.median([to_others(i) for i in draws.subset(counts > 0, _GROUPS) if counts[i]])
    return np.isin(first, [i for i in largest if to_others(i) > _APART**2 * usual])


def _first_copies(points: np.ndarray, k: int) -> np.ndarray:
    """Return the first of each point's near-copies, for points in the order of one projection."""
    closest, gaps = _closest_before(points)
    if (first := _all_have_copies(closest, gaps, k)) is not None:
        return first
    exact = _first_of_chain(closest, gaps <= _ROUNDING)
    if gaps.max() <= _ROUNDING:
        return exact
    # The logarithm keeps both the copies themselves and a few wild samples from setting the scale.
    usual = np.exp(np.log(gaps[gaps > _ROUNDING]).mean())
    limit = max(_SHARE * np.minimum(gaps, 100 * usual).mean(), _ROUNDING)
    near = _first_of_chain(closest, gaps <= limit)
    return near if (near == exact).all() else np.where(_is_tight_cluster(points, near), exact, near)


def _originals(sketch: list[np.ndarray], lengths: np.ndarray, mask: np.ndarray, k: int) -> Array:
    is_zero, usable = mask & (lengths == 0), np.flatnonzero(mask & (lengths > 0))
    original = np.where(mask, np.arange(len(mask)), -1)
    original[is_zero] = is_zero.argmax()
    if len(usable) > 1:
        points = np.hstack([*sketch, np.log(lengths, where=lengths > 0, out=0 * lengths)[:, None]])
        position = points[:, 0] + points[:, _SKETCH + 1] + points[:, -1] / 2
        order = usable[np.argsort(position[usable], kind="stable")]
        original[order] = order[_first_copies(points[order].astype(float), max(int(k), 0))]
    return original


def originals(unit: Data, lengths: Array, mask: Array, k: Array) -> Array:
    """Return the column that stands for each one and its near-copies; -1 on padding.

    A copy is close in direction, in length, and in every feature for that feature's spread. `k` is
    the number of clusters, or 0 if it is not known.
    """
    relative = divide(lengths, lengths.max())  # which 32 bits can hold
    like = np.zeros(len(mask), np.int32)
    return host.callback(_originals, like, _sketch(unit, relative), relative, mask, k)
