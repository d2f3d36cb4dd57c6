"""The dimension of a subspace, from the singular values of its samples."""

import jax.numpy as jnp
from jax import Array, lax

from jaxclar._base.numerics import divide, root

_GAP = 1.3  # a singular value counts if it is this far above both the noise and the next one,
_CLEAR = 2.5  # or this far above the noise, where the spectrum falls without a gap
_FEW = 50  # with about so few entries left for the noise, its level is twice as uncertain
_PLAIN_RANK = 8


def estimate(s: Array, m: Array, n: Array, floor: Array, faint: Array, least: int) -> Array:
    """For an m x n matrix whose singular values up to `floor` are as good as zero.

    Those up to `faint` are known to be noise.

    If all but the first d were noise of variance v, the largest of them would be about
    sqrt(v) (sqrt(m - d) + sqrt(n - d)). The answer is the last d that stands clear of that.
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
    found = jnp.where(exact, rank, jnp.where(last > 0, last, jnp.where(rank < m, rank, least)))
    return found.astype(jnp.int32)
