"""Normalised cuts: the last step of the paper's section III-B."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxclar._base import checks
from jaxclar._base.numerics import divide, root, unit_rows
from jaxclar._graph.eigen import leading_eigenpairs
from jaxclar._graph.kmeans import kmeans
from jaxclar._runtime.compilation import compiled

N_INIT = 20


class Embedding(NamedTuple):
    """The leading eigenpairs of D^(-1/2) W D^(-1/2)."""

    values: Array  # (count,), descending
    vectors: Array  # (n, count)
    scale: Array  # (n,), the diagonal of D^(-1/2); 0 for a sample with no edges

    def leading(self, k: Array) -> Array:
        """The vectors, with zeros in place of all but the first k."""
        wanted = (jnp.arange(len(self.values)) < k)[None, :] & (self.scale > 0)[:, None]
        return jnp.where(wanted, self.vectors, 0)


def embed(W: Array, mask: Array, count: int, needed: Array) -> Embedding:
    """`count` eigenpairs for a W that is zero on padding; the first `needed` are accurate."""
    scale = divide(1.0, root(W.sum(axis=1)))
    # A sample with no edges goes to the bottom of the spectrum, where it claims no cluster.
    M = W * scale[:, None] * scale[None, :] - jnp.diag((scale == 0).astype(W.dtype))
    return Embedding(*leading_eigenpairs(M, count, mask, needed), scale)


def cut(W: Array, mask: Array, k: Array, max_k: int, key: Array, n_init: int) -> Array:
    """Labels for a finite W that is zero on padding."""
    return kmeans(unit_rows(embed(W, mask, max_k, k).leading(k)), mask, k, max_k, key, n_init)


def k_in_range(k: Array, max_k: int, mask: Array) -> Array:
    """The check on a traced number of clusters."""
    return (k >= 1) & (k <= max_k) & (k <= mask.sum(dtype=k.dtype))


@compiled("max_k", "n_init")
def _ncut(W: Array, mask: Array, k: Array, max_k: int, key: Array, n_init: int) -> Array:
    W = jnp.where(mask[:, None] & mask[None, :], lax.stop_gradient(W), 0)
    sound = (jnp.isfinite(W) & (W >= 0)).all() & k_in_range(k, max_k, mask)
    W = jnp.where(sound, W / 2 + W.T / 2, 0)
    return jnp.where(sound, cut(W, mask, k, max_k, key, n_init), -1)


def check_affinity(W: Any, mask: Any) -> tuple[Any, Any]:
    """A square, finite and non-negative matrix, and its mask."""
    W = checks.square("W", W)
    mask = checks.sample_mask(mask, len(W))
    used = mask[:, None] & mask[None, :]
    checks.entries("W", W, used)
    if checks.is_concrete(W) and checks.is_concrete(used):
        for i, j in np.argwhere((np.asarray(W) < 0) & used)[:1]:
            raise ValueError(f"W[{i}, {j}] is negative; an affinity must be non-negative")
    return W, mask


def ncut(
    W: ArrayLike,
    k: ArrayLike,
    *,
    key: Array | None = None,
    mask: ArrayLike | None = None,
    n_init: int = N_INIT,
    max_k: int | None = None,
) -> Array:
    """Cut a graph into k clusters: k-means on the unit rows of the k leading eigenvectors.

    Args:
        W: the affinity, (n, n), non-negative. Its symmetric part is used.
        k: the number of clusters.
        key: seeds k-means; `jax.random.key(0)` by default.
        mask: (n,), true for samples and false for padding.
        n_init: the number of k-means restarts.
        max_k: a static bound on k, needed only when k is traced.

    Returns:
        Labels from 0 to k - 1, all used, in order of first appearance. Padding gets -1, and so
        does every sample if traced input is bad.

    >>> ncut(jnp.kron(jnp.eye(2), jnp.ones((3, 3))), 2).tolist()
    [0, 0, 0, 1, 1, 1]
    """
    matrix, used = check_affinity(W, mask)
    count, bound = checks.cluster_count(k, max_k, used)
    return _ncut(matrix, used, count, bound, checks.random_key(key), checks.count("n_init", n_init))
