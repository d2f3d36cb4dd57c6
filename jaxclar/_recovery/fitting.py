"""Fit a subspace to each cluster."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclar._base import checks, data, loops
from jaxclar._base.data import Data
from jaxclar._base.factors import find_range
from jaxclar._base.numerics import divide, epsilon, length, svd
from jaxclar._recovery import cleaning, dimension
from jaxclar._status import Status, failed

_MOST_FITS = 3


class ClusterFit(NamedTuple):
    """One cluster's subspace, before its dimension is settled."""

    directions: Array  # (m, width), the strongest first
    offset: Array
    rank: Array  # how many of the directions the samples define
    dimension: Array  # by the cluster's own spectrum, or -1 if that shows none
    inliers: Array  # the members that were fitted


def _fit_one(
    X: Array,
    observed: Array | None,
    member: Array,
    estimated: Array,
    norm: str,
    affine: bool,
    width: int,
) -> ClusterFit:
    """For the members among the columns of X; the others are zero, as is any padding."""
    m, top = (X != 0).any(axis=1).sum(dtype=X.dtype), jnp.abs(X).max()
    X, faint = divide(X, top), jnp.zeros((), X.dtype)
    rounding = 16 * epsilon(X) * length(X)
    centre = divide(X.sum(axis=1), member.sum(dtype=X.dtype)) * affine  # so a shift changes nothing
    X = jnp.where(member[None, :], X - centre[:, None], 0)
    if norm != "fro":
        height = divide(length(X, axis=0).sum(), member.sum(dtype=X.dtype)) * affine
        lifted = jnp.vstack([X, jnp.where(member, height, 0)])
        if norm == "l1":
            gaps = (
                jnp.zeros(lifted.shape, bool)
                if observed is None
                else jnp.pad(~observed, ((0, 1), (0, 0)))
            )
            lifted, faint = cleaning.without_gross_entries(lifted, gaps)
        X, member = lifted[:-1], cleaning.inliers(lifted)  # l1 also meets samples that strayed in
    # Data in float64 have often been through float32, or through a file with as few digits.
    floor = jnp.maximum(rounding, 1e-6 * length(X))

    def refit(carry: Any) -> Any:
        """A sample that has a direction nearly to itself is an outlier, which adds a dimension."""
        _, member, _, count = carry
        n = member.sum(dtype=X.dtype)
        offset = divide(X @ member.astype(X.dtype), n) * affine
        U, s, V = svd(jnp.where(member[None, :], X - offset[:, None], 0))
        found = dimension.estimate(s, m, n - affine, floor, faint)
        leverage = V**2 @ (jnp.arange(len(s)) < found).astype(V.dtype)
        outlying = (
            (leverage > (1 + divide(found.astype(n.dtype), n)) / 2) & estimated & (2 * found < n)
        )
        directions = jnp.pad(U[:, :width], ((0, 0), (0, max(width - len(s), 0))))
        rank = jnp.sum(s > floor, dtype=jnp.int32)
        fitted = ClusterFit(directions, (centre + offset) * top, rank, found, member)
        return fitted, member & ~outlying, outlying.any(), count + 1

    blank = ClusterFit(
        jnp.zeros((len(X), width), X.dtype), X[:, 0], jnp.int32(0), jnp.int32(0), member
    )
    first: Any = blank, member, jnp.array(True), jnp.int32(0)
    return loops.while_loop(lambda carry: carry[2] & (carry[3] < _MOST_FITS), refit, first)[0]


def fit_all(
    X: Data,
    observed: Array | None,
    labels: Array,
    mask: Array,
    given: Array,
    *,
    size: int,
    norm: str,
    affine: bool,
    width: int,
) -> tuple[Array, Array, Array, Array]:
    """The bases, dimensions, offsets, and the share of the samples that their own is nearest to.

    No cluster has over `size` samples. `given` holds each cluster's dimension, or -1 for all if
    they are to be estimated. Only then is the share measured; else it is 1.
    """
    labels, status = jnp.where(mask, labels, -1), jnp.int32(Status.MAX_ITER)
    if isinstance(X, Array):
        X, status = checks.screen(lax.stop_gradient(X), labels >= 0)

    def members(cluster: Array) -> Array:
        return jnp.nonzero(labels == cluster, size=size, fill_value=-1)[0]

    def fit(cluster: Array) -> ClusterFit:
        index = members(cluster)
        member, settings = index >= 0, (given[0] < 0, norm, affine, width)
        if isinstance(X, Array):
            seen = None if observed is None else observed[:, index]
            return _fit_one(jnp.where(member[None, :], X[:, index], 0), seen, member, *settings)
        Q = find_range(data.scale_columns(X, (labels == cluster).astype(X.dtype)), 2 * width)
        found = _fit_one(jnp.where(member[None, :], (X.T @ Q)[index].T, 0), None, member, *settings)
        return found._replace(directions=Q @ found.directions, offset=Q @ found.offset)

    clusters = lax.iota(jnp.int32, len(given))
    fits = lax.map(fit, clusters)
    inliers = jnp.where(fits.inliers, lax.map(members, clusters), len(labels))
    judged = jnp.full_like(labels, -1).at[inliers].set(labels[inliers], mode="drop")
    own, ranks = jnp.minimum(fits.dimension, width), jnp.minimum(fits.rank, width)
    is_used = (labels[None, :] == jnp.arange(len(given))[:, None]).any(axis=1)
    counts, share = loops.replace_if(
        given[0] < 0,
        lambda: dimension.settle(fits.directions, fits.offset, own, ranks, X, judged, affine),
        (jnp.where(is_used, given, 0), jnp.float32(1)),
    )
    bases = jnp.where(jnp.arange(width)[None, None, :] < counts[:, None, None], fits.directions, 0)
    bad = failed(status)
    return (
        jnp.where(bad, jnp.nan, bases),
        jnp.where(bad, -1, counts),
        jnp.where(bad, jnp.nan, fits.offset),
        share,
    )
