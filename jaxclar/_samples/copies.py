"""Find the samples that only repeat another. Left alone, they would claim a cluster."""

import numpy as np

from jaxclar._arrays import columns, draws, loops
from jaxclar._arrays.backend import Array, namespace, put, segment_sum, top_k
from jaxclar._arrays.columns import Data
from jaxclar._arrays.numerics import divide, epsilon, inverse_root, squares
from jaxclar._runtime.compilation import heavy

_SKETCH = 16  # random projections that stand in for a sample
_WINDOW = 64  # how many samples, next in the order of one projection, each is compared with
_SHARE = 0.1  # a copy is this much closer to its original than samples are to their nearest
_ROUNDING = 1e-5
CHANCE = 3  # so many samples of a thin subspace may nearly meet by chance
_GROUPS = 32  # the largest, which may be tight clusters
_APART = 2  # times the usual distance to a nearest neighbour


def _standardised(X: Data, usable: Array) -> tuple[Data, Array]:
    """Return X, centred unless it is sparse, and the weights that give its features one spread."""
    energies, share = columns.energies(X, 1), divide(1.0, usable.sum(dtype=X.dtype))
    if not columns.is_sparse(X):
        X = X - share * X.sum(axis=1, keepdims=True)
        X *= usable[None, :]
    scatter = columns.energies(X, 1)
    varies = scatter > (4 * epsilon(scatter)) ** 2 * energies
    return X, inverse_root(scatter * share * varies.sum(dtype=X.dtype)) * varies


@heavy
def _sketch(unit: Data, lengths: Array, usable: Array) -> Array:
    """Return columns that hold each sample's direction, standardised features and length."""
    xp = namespace(unit)
    turn = draws.normal(xp.ones(unit.shape[0], bool), _SKETCH).astype(unit.dtype) / _SKETCH**0.5
    raw = columns.scale_columns(unit, divide(lengths, lengths.max()))
    raw, weights = _standardised(raw, usable)
    direction, features = (unit.T @ turn).T, (raw.T @ (weights[:, None] * turn)).T
    return xp.vstack([direction, features, xp.log(xp.where(usable, lengths, 1))]).astype(np.float32)


def _is_tight_cluster(points: Array, first: Array, real: Array) -> Array:
    """Return which samples are in a group that lies apart. Copies lie among the other samples."""
    xp, n = namespace(points), len(first)
    counts = segment_sum(real.astype(np.float32), first, n)
    largest, usual = top_k(counts, min(_GROUPS, n)), draws.subset(counts > 0, _GROUPS)

    def to_others(i: Array) -> Array:
        return xp.where(real & (first != i), squares(points - points[i][None], 1), np.inf).min()

    distances = loops.each(to_others, xp.concatenate([largest, usual]))
    is_drawn = counts[usual] > 0
    median = xp.sort(xp.where(is_drawn, distances[len(largest) :], np.inf))[is_drawn.sum() // 2]
    is_apart = (distances[: len(largest)] > _APART**2 * median) & (counts[largest] > CHANCE)
    return put(xp.zeros(n, bool), largest, is_apart)[first]


def originals(unit: Data, lengths: Array, usable: Array) -> Array:
    """Return the column that stands for each one and its near-copies; -1 where it is not usable.

    A copy is close in direction, in length, and in every feature for that feature's spread.
    """
    sketch = _sketch(unit, lengths, usable)
    xp, n = namespace(sketch), len(usable)
    own, position = xp.arange(n, dtype=np.int32), sketch[0] + sketch[_SKETCH + 1] + sketch[-1] / 2
    order = xp.argsort(xp.where(usable, position, np.inf), stable=True).astype(np.int32)
    points, real = sketch.T[order], own < usable.sum()

    def compare(shift: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        square = xp.where(own >= shift, squares(points - xp.roll(points, shift, axis=0), 1), 1e18)
        return xp.minimum(square, best[0]), xp.where(square < best[0], own - shift, best[1])

    least, closest = loops.fori_loop(1, min(_WINDOW + 1, n), compare, (xp.full(n, 1e18, "f4"), own))
    gaps, counted = xp.sqrt(least), real & (own > 0)
    # The logarithm keeps both the copies themselves and a few wild samples from setting the scale.
    apart = counted & (gaps > _ROUNDING)
    usual = xp.exp(divide(xp.log(xp.where(apart, gaps, 1)).sum(), apart.sum(dtype=gaps.dtype)))
    mean = divide((xp.minimum(gaps, 100 * usual) * counted).sum(), counted.sum(dtype=gaps.dtype))

    def roots(is_copy: Array) -> Array:
        parent = xp.where(counted & is_copy, closest, own)
        return loops.fori_loop(0, n.bit_length(), lambda _, parent: parent[parent], parent)

    near, exact = loops.each(roots, xp.stack([~apart | (gaps <= _SHARE * mean), ~apart]))
    has_near = (near != exact).any()
    is_tight = loops.replace_if(has_near, lambda: _is_tight_cluster(points, near, real), ~real)
    first = xp.where(is_tight, exact, near)
    return put(own, order, xp.where(real, order[first], -1))


def follow_originals(labels: Array, original: Array, mask: Array) -> Array:
    """Give each copy its original's label. A zero sample lies in every subspace, so any fits it."""
    xp = namespace(labels, original)
    first = labels[(labels >= 0).argmax()]
    return xp.where(mask, xp.maximum(xp.where(original >= 0, labels[original], first), 0), -1)
