"""The dimensions of the subspaces: from each cluster's singular values, or one for all."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxclar._base import data, loops
from jaxclar._base.data import Data
from jaxclar._base.numerics import divide, draw_indices, root

_GAP = 1.3  # a singular value counts if it is this far above both the noise and the next one,
_CLEAR = 2.5  # or this far above the noise, where the spectrum falls without a gap
_FEW = 50  # with about so few entries left for the noise, its level is twice as uncertain
_PLAIN_RANK = 8
_JUDGED = 4096  # samples
# Shares of the samples whose nearest subspace is their own: that a common dimension aims at, and
# that is enough to keep the clusters' own estimates.
_AIM, _ENOUGH = 0.98, 0.95


def estimate(s: Array, m: Array, n: Array, floor: Array, faint: Array) -> Array:
    """For an m x n matrix whose singular values up to `floor` are as good as zero.

    Those up to `faint` are known to be noise.

    If all but the first d were noise of variance v, the largest of them would be about
    sqrt(v) (sqrt(m - d) + sqrt(n - d)). The answer is the last d that stands clear of that,
    or -1 if none does.
    """
    s = jnp.where(s > floor, s, 0)
    rank, d = jnp.sum(s > 0, dtype=s.dtype), jnp.arange(1, len(s) + 1, dtype=s.dtype)
    # A few exact zeros come from copies or constant features, and say nothing about the noise.
    rows, columns = jnp.maximum(rank - d, 0), jnp.maximum(jnp.maximum(m, n) - d, 0)
    after = jnp.append(s[1:], 0)
    noise = root(divide(lax.cumsum(after**2, reverse=True), rows * columns))
    edge, doubt = noise * (root(rows) + root(columns)), 1 + divide(_FEW, rows * columns)
    stands = (s > doubt * _GAP * jnp.maximum(edge, after)) | (s > doubt * _CLEAR * edge)
    last = jnp.where(stands & (d < rank) & (s > faint), d, 0).max()
    exact = (rank < jnp.minimum(m, n)) & (rank <= jnp.maximum(jnp.minimum(m, n) / 2, _PLAIN_RANK))
    found = jnp.where(exact, rank, jnp.where(last > 0, last, -1))
    return found.astype(jnp.int32)


def settle(
    directions: Array,
    offsets: Array,
    own: Array,
    ranks: Array,
    X: Data,
    labels: Array,
    affine: bool,
) -> tuple[Array, Array]:
    """The clusters' `own` estimates if they explain the partition, and else one for all.

    Real clusters have no gap in their spectra, so their own estimates scatter, and a large subspace
    is then the nearest to every sample. The common dimension is the least at which nearly every
    sample is nearest to its own subspace. It also serves the clusters that have no estimate.
    The share of the samples that are then nearest to their own subspace is returned too.
    """
    index = draw_indices(labels >= 0, _JUDGED)
    X, labels = data.take_columns(X, index), labels[index]
    tried = jnp.arange(directions.shape[2] + 1)

    def closer(cluster: Array, best: Any) -> Any:
        """Keep the least squared distances, for each dimension: if all use it, and if only some."""
        basis = directions[cluster]
        moved = X - offsets[cluster][:, None] if isinstance(X, Array) else X
        along = jnp.pad(jnp.cumsum((moved.T @ basis).T ** 2, axis=0), ((1, 0), (0, 0)))
        left = data.energies(moved)[None, :] - along[jnp.minimum(tried, ranks[cluster])]
        both = jnp.stack([left, jnp.where(own[cluster] < 0, left, left[own[cluster]][None, :])])
        is_own = (labels == cluster)[None, None, :]
        return jnp.where(is_own, both, best[0]), jnp.where(
            is_own, best[1], jnp.minimum(both, best[1])
        )

    far = jnp.full((2, len(tried), len(labels)), jnp.inf, directions.dtype)
    to_own, to_others = loops.fori_loop(0, len(own), closer, (far, far))
    common, mixed = jnp.mean(to_own < to_others, axis=2, where=(labels >= 0)[None, None, :])
    features = jnp.sum(data.energies(X, 1) > 0)
    common = jnp.where((tried >= (not affine)) & (tried < jnp.maximum(features, 2)), common, -1)
    chosen = lax.argmax(common >= jnp.minimum(_AIM, common.max() - 0.005), 0, jnp.int32)
    keeps_own = mixed[chosen] >= jnp.minimum(_ENOUGH, common[chosen])
    dimensions = jnp.where(keeps_own & (own >= 0), own, jnp.minimum(chosen, ranks))
    return dimensions, jnp.where(keeps_own, mixed, common)[chosen].astype(jnp.float32)
