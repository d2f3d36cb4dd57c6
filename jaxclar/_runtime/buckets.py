"""Group problems of different sizes into a few padded shapes."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxclar._runtime.padding import FINE, padded_shape

# A bucket is a compilation, so it must save this many seconds of work on padding.
COMPILING = 4.0

ByShape = Callable[[Any, Any], Any]  # of m and n, as numbers or as arrays


class Bucket(NamedTuple):
    """Problems that share one compilation."""

    shape: tuple[int, int]
    members: list[int]  # largest first


def seconds(m: np.ndarray | int, n: np.ndarray | int, is_cheap: bool) -> np.ndarray:
    """Return a rough time for one problem on one core: by one SVD, or by many iterations."""
    rows, columns = np.asarray(m, float), np.asarray(n, float)
    if is_cheap:
        return (20 * np.minimum(rows, columns) * rows * columns + 400 * columns**2) / 2e10
    return 25 * columns**2 * (4 * rows + 10 * columns) / 5e10


def plan_buckets(
    shapes: Mapping[int, tuple[int, int]],
    cost: ByShape,
    may_pad: ByShape = lambda m, n: True,
    worth: float = COMPILING,
) -> list[Bucket]:
    """Merge shapes, the cheapest merger first, for as long as one costs under `worth` seconds.

    `cost` gives the seconds that one problem takes at a padded shape. Nothing is padded to a
    shape that `may_pad` refuses.
    """
    groups: dict[tuple[int, int], list[int]] = {}
    unpadded: dict[tuple[int, int], list[int]] = {}
    for index, shape in shapes.items():
        rounded = padded_shape(shape, FINE)
        if may_pad(*rounded):
            groups.setdefault(rounded, []).append(index)
        else:
            unpadded.setdefault(shape, []).append(index)
    while len(groups) > 1:
        listed = list(groups)
        (m, n), counts = np.array(listed).T, np.array([len(g) for g in groups.values()])
        own = counts * cost(m, n)
        union = np.maximum.outer(m, m), np.maximum.outer(n, n)
        merged = np.where(may_pad(*union), cost(*union), np.inf)
        waste = np.add.outer(counts, counts) * merged - np.add.outer(own, own)
        np.fill_diagonal(waste, np.inf)
        i, j = np.unravel_index(waste.argmin(), waste.shape)
        if waste[i, j] > max(worth, own.sum() / 20):
            break
        members = groups.pop(listed[i]) + groups.pop(listed[j])
        groups.setdefault((int(max(m[i], m[j])), int(max(n[i], n[j]))), []).extend(members)
    buckets = []
    for members in groups.values():
        largest = np.max([shapes[i] for i in members], axis=0).tolist()
        order = sorted(members, key=lambda i: (-shapes[i][1], i))
        buckets.append(Bucket(padded_shape(largest, FINE), order))
    return buckets + [Bucket(shape, members) for shape, members in unpadded.items()]
