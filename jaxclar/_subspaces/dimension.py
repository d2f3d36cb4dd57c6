"""The dimensions of the subspaces: from each cluster's singular values, or one for all."""

from typing import Any

import numpy as np

from jaxclar._arrays import columns, draws, loops
from jaxclar._arrays.backend import Array, namespace
from jaxclar._arrays.columns import Data, is_sparse
from jaxclar._arrays.numerics import divide, root

_GAP = 1.3  # a singular value counts if it is this far above both the noise and the next one,
_CLEAR = 2.5  # or this far above the noise, where the spectrum falls without a gap
_FEW = 50  # with about so few entries left for the noise, its level is twice as uncertain
_PLAIN_RANK = 8
_JUDGED = 4096  # samples
# Shares of the samples whose nearest subspace is their own: that a common dimension aims at, and
# that is enough to keep the clusters' own estimates.
_AIM, _ENOUGH = 0.98, 0.95


def estimate(s: Array, m: Array, n: Array, floor: Array, faint: Array) -> Array:
    """Return the dimension of an m x n matrix whose singular values up to `floor` count as zero.

    Those up to `faint` are known to be noise.

    If all but the first d were noise of variance v, the largest of them would be about
    sqrt(v) (sqrt(m - d) + sqrt(n - d)). The answer is the last d that stands clear of that,
    or -1 if none does.
    """
    xp = namespace(s)
    s = xp.where(s > floor, s, 0)
    rank, d = xp.sum(s > 0, dtype=s.dtype), xp.arange(1, len(s) + 1, dtype=s.dtype)
    # A few exact zeros come from copies or constant features, and say nothing about the noise.
    rows, columns = xp.maximum(rank - d, 0), xp.maximum(xp.maximum(m, n) - d, 0)
    after = xp.pad(s[1:], (0, 1))
    noise = root(divide(xp.cumsum(after[::-1] ** 2)[::-1], rows * columns))
    edge, doubt = noise * (root(rows) + root(columns)), 1 + divide(_FEW, rows * columns)
    stands = (s > doubt * _GAP * xp.maximum(edge, after)) | (s > doubt * _CLEAR * edge)
    last = xp.where(stands & (d < rank) & (s > faint), d, 0).max()
    exact = (rank < xp.minimum(m, n)) & (rank <= xp.maximum(xp.minimum(m, n) / 2, _PLAIN_RANK))
    found = xp.where(exact, rank, xp.where(last > 0, last, -1))
    return found.astype(np.int32)


def reconcile(fits: Any, X: Data, labels: Array, affine: bool) -> tuple[Array, Array]:
    """Return the own dimensions of the clusters' `fits` if they explain the labels, or one for all.

    Real clusters have no gap in their spectra, so their own estimates scatter, and a large subspace
    is then the nearest to every sample. The common dimension is the least at which nearly every
    sample is nearest to its own subspace. It also serves the clusters that have no estimate.
    The share of the samples that are then nearest to their own subspace is returned too.
    """
    directions, offsets, width = fits.directions, fits.offset, fits.directions.shape[2]
    xp, index = namespace(directions), draws.subset(labels >= 0, _JUDGED)
    own, ranks = xp.minimum(fits.dimension, width), xp.minimum(fits.rank, width)
    X, labels = X[:, index], labels[index]
    tried = xp.arange(width + 1)

    def closer(cluster: Array, best: Any) -> Any:
        """Keep the least squared distances, for each dimension: if all use it, and if only some."""
        basis = directions[cluster]
        moved = X if is_sparse(X) else X - offsets[cluster][:, None]
        along = xp.pad(xp.cumsum((moved.T @ basis).T ** 2, axis=0), ((1, 0), (0, 0)))
        left = columns.energies(moved)[None, :] - along[xp.minimum(tried, ranks[cluster])]
        both = xp.stack([left, xp.where(own[cluster] < 0, left, left[own[cluster]][None, :])])
        is_own = (labels == cluster)[None, None, :]
        return xp.where(is_own, both, best[0]), xp.where(is_own, best[1], xp.minimum(both, best[1]))

    far = xp.full((2, len(tried), len(labels)), np.inf, directions.dtype)
    to_own, to_others = loops.fori_loop(0, len(own), closer, (far, far))
    is_nearest = (to_own < to_others) & (labels >= 0)[None, None]
    common, mixed = is_nearest.sum(axis=2) / (labels >= 0).sum()
    features = xp.sum(columns.energies(X, 1) > 0)
    common = xp.where((tried >= (not affine)) & (tried < xp.maximum(features, 2)), common, -1)
    chosen = (common >= xp.minimum(_AIM, common.max() - 0.005)).argmax()
    keeps_own = mixed[chosen] >= xp.minimum(_ENOUGH, common[chosen])
    dimensions = xp.where(keeps_own & (own >= 0), own, xp.minimum(chosen, ranks))
    share = xp.where(keeps_own, mixed, common)[chosen]
    return dimensions.astype(np.int32), share.astype(np.float32)
