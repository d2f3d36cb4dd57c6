"""Fit a subspace to each cluster."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxclar._arrays import columns, loops
from jaxclar._arrays.backend import Array, is_jax, namespace, segment_sum, true_indices
from jaxclar._arrays.columns import Data
from jaxclar._arrays.factors import find_range, svd_by_gram
from jaxclar._arrays.numerics import divide, epsilon, length, svd
from jaxclar._status import Status, blank_if_failed
from jaxclar._subspaces import cleaning, dimension
from jaxclar._validation import checks

_MOST_FITS = 3
_LARGE = 2**18  # entries of a cluster


class ClusterFit(NamedTuple):
    """One cluster's subspace, before its dimension is settled."""

    directions: Array  # (m, width), the strongest first
    offset: Array
    rank: Array  # how many of the directions the samples define
    dimension: Array  # by the cluster's own spectrum, or -1 if that shows none
    inliers: Array  # which of the members were fitted


def _decompose(X: Array, estimated: Array) -> tuple[Array, ...]:
    """Return the SVD, of a large cluster on the host from its Gram matrix in float64.

    That is three times as fast, but lacks the null directions that a given dimension may need.
    """
    if is_jax(X) or X.size < _LARGE or not estimated:
        return svd(X)
    return tuple(A.astype(X.dtype) for A in svd_by_gram(X.astype(float), needed=1))


def _fit_one(
    X: Array, observed: Array, member: Array, estimated: Array, norm: str, affine: bool, width: int
) -> ClusterFit:
    """Fit the members among the columns of X. The other columns are zero."""
    xp = namespace(X)
    m, top = (X != 0).any(axis=1).sum(dtype=X.dtype), xp.abs(X).max()
    X, faint = divide(X, top), xp.zeros((), X.dtype)
    rounding = 16 * epsilon(X) * length(X)
    centre = divide(X.sum(axis=1), member.sum(dtype=X.dtype)) * affine  # so a shift changes nothing
    X = xp.where(member[None, :], X - centre[:, None], 0)
    if norm != "fro":
        height = divide(length(X, axis=0).sum(), member.sum(dtype=X.dtype)) * affine
        lifted = xp.vstack([X, xp.where(member, height, 0)])
        if norm == "l1":
            gaps = xp.zeros(X.shape, bool) if observed is None else ~observed
            gaps = xp.pad(gaps, ((0, 1), (0, 0)))
            lifted, faint = cleaning.without_gross_entries(lifted, gaps)
        X, member = lifted[:-1], cleaning.inliers(lifted)  # l1 also meets samples that strayed in
    # Data in float64 have often been through float32, or through a file with as few digits.
    floor = xp.maximum(rounding, 1e-6 * length(X))

    def refit(carry: Any) -> Any:
        """Fit, and drop each sample that has a direction nearly to itself, as an outlier."""
        _, member, _, count = carry
        n = member.sum(dtype=X.dtype)
        offset = divide(X @ member.astype(X.dtype), n) * affine
        U, s, V = _decompose(xp.where(member[None, :], X - offset[:, None], 0), estimated)
        found = dimension.estimate(s, m, n - affine, floor, faint)
        leverage = V**2 @ (xp.arange(len(s)) < found).astype(V.dtype)
        limit = (1 + divide(found.astype(n.dtype), n)) / 2
        outlying = (leverage > limit) & estimated & (2 * found < n)
        directions = xp.pad(U[:, :width], ((0, 0), (0, max(width - len(s), 0))))
        rank = xp.sum(s > floor, dtype=np.int32)
        fitted = ClusterFit(directions, (centre + offset) * top, rank, found, member)
        return fitted, member & ~outlying, outlying.any(), count + 1

    zero = np.int32(0)
    blank = ClusterFit(xp.zeros((len(X), width), X.dtype), X[:, 0], zero, zero, member)
    first: Any = blank, member, np.True_, zero
    return loops.while_loop(lambda carry: carry[2] & (carry[3] < _MOST_FITS), refit, first)[0]


def fit_all(
    X: Data,
    observed: Array | None,
    labels: Array,
    given: Array,
    *,
    size: int,
    norm: str,
    affine: bool,
    width: int,
) -> tuple[Array, Array, Array, Array]:
    """Return the bases, dimensions and offsets, and the share of samples nearest to their own.

    No cluster has over `size` samples. `given` holds each cluster's dimension, or -1 for all if
    they are to be estimated. Only then is the share measured; else it is 1.
    """
    xp = namespace(X, labels)
    status: Array = np.int32(Status.MAX_ITER)
    if is_jax(X):
        X, status = checks.screen(lax.stop_gradient(X), labels >= 0)

    def fit(cluster: Array) -> ClusterFit:
        index = true_indices(labels == cluster, size)
        member, part, settings = index >= 0, X[:, index], (given[0] < 0, norm, affine, width)
        if columns.is_sparse(X):
            Q = find_range(part, 2 * width)
            found = _fit_one((part.T @ Q).T * member[None, :], None, member, *settings)
            found = found._replace(directions=Q @ found.directions, offset=Q @ found.offset)
        else:
            seen = None if observed is None else observed[:, index]
            found = _fit_one(xp.where(member[None, :], part, 0), seen, member, *settings)
        inliers = xp.where(found.inliers, index, -1)
        return found._replace(inliers=xp.pad(inliers, (0, size - len(index)), constant_values=-1))

    fits = loops.each(fit, xp.arange(len(given)))
    is_inlier = segment_sum(xp.ones(fits.inliers.shape, np.float32), fits.inliers, len(labels)) > 0
    fitted = xp.where(is_inlier, labels, -1)
    estimate = functools.partial(dimension.reconcile, fits, X, fitted, affine)
    as_given = given * (fits.inliers >= 0).any(axis=1), np.float32(1)
    counts, share = loops.replace_if(given[0] < 0, estimate, as_given)
    bases = fits.directions * (np.arange(width)[None, :] < counts[:, None])[:, None, :]
    return *(blank_if_failed(A, status) for A in (bases, counts, fits.offset)), share  # type: ignore[return-value]
