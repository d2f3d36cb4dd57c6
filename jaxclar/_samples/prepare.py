"""The first stage: transform the samples, and find the copies among them."""

import functools
from typing import NamedTuple

import numpy as np

from jaxclar._arrays import columns, draws, loops
from jaxclar._arrays.backend import Array, namespace, segment_sum
from jaxclar._arrays.columns import Data
from jaxclar._arrays.factors import Basis, find_range
from jaxclar._arrays.numerics import divide, length
from jaxclar._runtime import host
from jaxclar._runtime.compilation import compiled, if_large
from jaxclar._samples import scales
from jaxclar._samples.copies import CHANCE, originals
from jaxclar._samples.kernels import KernelMap
from jaxclar._status import Status

_MEDIAN_STEPS = 8
_SKETCHED, _LOOKED_AT = 32, 256  # directions that stand in for all, and samples that choose them


class Lift(NamedTuple):
    """What is done to every sample: multiply by `weights`, subtract `centre`, and add a `height`.

    That last row makes affine subspaces linear, and is added only for them.
    """

    centre: Array | None  # (m,)
    height: Array
    weights: Array | None = None  # (m,)


class Samples(NamedTuple):
    """The samples as the solver sees them."""

    X: Data
    mask: Array
    status: Array
    lift: Lift
    scales: Array  # what each column was divided by
    lengths: Array  # of the columns of X
    original: Array  # the sample that stands for each in the graph, or -1 on padding
    total: Array  # how many samples the basis is of; more than these, if they are landmarks
    known: Array | None = None  # each sample's known label, or -1
    kernel_map: KernelMap | None = None  # if X holds the features of a kernel
    unit: Array | None = None  # of X, for the paper's schedule
    points: Array | None = None  # (n, few), the `sketch` of the samples as they came
    basis: Basis | None = None

    @property
    def active(self) -> Array:
        """Whether each sample stands for itself, and so has a place in the graph."""
        return self.original == np.arange(len(self.original))


def _find_lift(X: Array, mask: Array) -> Lift:
    """Return the geometric median, and the geometric mean of the distances from it.

    Both follow a shift or a scaling of the data, and a few huge samples move neither.
    """
    xp = namespace(X)

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        centre, weights = carry  # this is Weiszfeld's iteration, from the mean
        centre = centre + divide((X - centre[:, None]) @ weights, weights.sum())
        return centre, divide(1.0, length(X - centre[:, None], axis=0)) * mask

    first = xp.zeros(len(X), X.dtype), xp.asarray(mask, X.dtype)
    centre, nearness = loops.fori_loop(0, _MEDIAN_STEPS, step, first)
    logs = xp.log(xp.where(nearness > 0, nearness, 1))
    return Lift(centre, xp.exp(-divide(logs.sum(), (nearness > 0).sum(dtype=X.dtype))))


def _unless(is_usual: Array, values: Array) -> Array | None:
    """Return None for values that change nothing, as far as that is known, to spare a copy of X."""
    return None if host.is_eager(values) and is_usual.all() else values


def _lift_for_the_rule(X: Data, mask: Array, affine: bool) -> Lift:
    centre, one = _find_lift(X, mask).centre if affine else None, np.ones((), X.dtype)
    weights = scales.feature_weights(X if centre is None else X - centre[:, None], mask)
    weights = _unless(weights == 1, weights)
    X = X if weights is None else columns.scale_rows(X, weights)
    if affine:
        return _find_lift(X, mask)._replace(weights=weights)
    if columns.is_sparse(X):
        return Lift(None, one, weights)
    centre = scales.offset(X, mask)
    return Lift(_unless(centre == 0, centre), one, weights)


def _widest_directions(some: Data) -> np.ndarray:
    return find_range(some, _SKETCHED)


def projection(X: Data, mask: Array) -> Array:
    """Return a few orthonormal directions, (m, few), along which the samples differ most."""
    m, index = X.shape[0], draws.subset(mask, _LOOKED_AT)
    if m <= _SKETCHED:
        return np.eye(m, dtype=X.dtype)
    some = X[:, index]
    if columns.is_sparse(X):
        return _widest_directions(some * divide(1.0, abs(some).max()))
    some = (some - some[:, mask[index].argmax(), None]) * mask[index][None, :]
    like = np.zeros((m, min(_SKETCHED, len(index))), np.float32)
    return host.callback(_widest_directions, like, divide(some, abs(some).max())).astype(X.dtype)


@functools.partial(compiled, pays=if_large)
def sketch(X: Data, mask: Array) -> Array:
    """Return the samples along their `projection`, centred and scaled to suit 32 bits."""
    points = X.T @ projection(X, mask)  # The rest is done in place, since there may be millions.
    points -= divide(mask, mask.sum()).astype(points.dtype)[None, :] @ points
    points *= mask[:, None]
    points *= divide(1.0, namespace(points).maximum(points.max(), -points.min()))
    return points.astype(np.float32, copy=False)


def transform(X: Data, mask: Array, lift: Lift, affine: bool, unit: bool) -> tuple[Data, Array]:
    """Return X with a constant row and unit columns, as asked for, and each column's divisor."""
    xp = namespace(X)
    if lift.weights is not None:
        X = columns.scale_rows(X, lift.weights)
    if lift.centre is not None:
        X = (columns.dense(X) - lift.centre[:, None]) * mask[None, :]
    if affine:
        X = xp.vstack([X, mask * lift.height])
    return columns.unit_columns(X) if unit else (X, xp.ones(X.shape[1], X.dtype))


def prepare(
    X: Data, mask: Array, status: Array, affine: bool, unit: bool, rescale: bool
) -> Samples:
    """Prepare finite data whose padding is zero: with `unit` for the rule, else as in the paper.

    With `rescale`, huge features and offsets are cut back, and affine data are centred.
    """
    lift = _lift_for_the_rule(X, mask, affine) if rescale else Lift(None, np.ones((), X.dtype))
    X, divisors = transform(X, mask, lift, affine, unit)
    lift, divisors, lengths = host.fetch((lift, divisors, columns.lengths(X)))
    return unseen(mask)._replace(X=X, status=status, lift=lift, scales=divisors, lengths=lengths)


def unseen(mask: Array) -> Samples:
    """Return samples of which nothing is known but which of them are real."""
    original: Array = namespace(mask).where(mask, np.arange(len(mask), dtype=np.int32), -1)
    status, total = np.int32(Status.MAX_ITER), mask.sum(dtype=np.int32)
    return Samples(None, mask, status, Lift(None, None), None, None, original, total)


def without_copies(samples: Samples, k: Array) -> Samples:
    """Give copies no edges, and let a crowd of them share one sample's weight in the basis.

    `k` is the number of clusters, or 0 if it is not known.
    """
    original = originals(samples.X, samples.scales, samples.mask, k)
    xp = namespace(original)
    copies = segment_sum(xp.ones_like(samples.scales), original, len(original))
    if host.is_eager(copies) and copies.max() <= CHANCE:
        return samples._replace(original=original)
    weights = (xp.where(copies > CHANCE, copies, 1) ** -0.5)[original]
    X, lengths = columns.scale_columns(samples.X, weights), samples.lengths * weights
    return samples._replace(X=X, lengths=lengths, original=original)


def as_given(samples: Samples) -> Array:
    """Return dense samples with the lengths that they came with."""
    return samples.X * divide(samples.scales, samples.lengths)[None, :]


def subset(samples: Samples, index: Array) -> Samples:
    """Return some of the samples. They keep the basis of all, if there is one."""
    mask, basis = samples.mask[index], samples.basis
    if basis is not None:
        tail = None if basis.tail is None else basis.tail[index]
        basis = basis._replace(V=basis.V[index], tail=tail)
    return samples._replace(
        X=samples.X[:, index],
        mask=mask,
        scales=samples.scales[index],
        lengths=samples.lengths[index],
        original=unseen(mask).original,
        points=None if samples.points is None else samples.points[index],
        known=None if samples.known is None else samples.known[index],
        total=mask.sum(dtype=np.int32) if basis is None else samples.total,
        basis=basis,
    )
