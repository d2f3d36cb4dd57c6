"""Two differentiable measures of how well an affinity clusters."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxclar import _checks as checks
from jaxclar._graph.ncut import check_affinity, embed
from jaxclar._numerics import compiled, divide, root


def _edges(W: Array, mask: Array) -> Array:
    """W without padding or self-loops. With the loops, W = I would be a perfect clustering."""
    real = mask[:, None] & mask[None, :] & ~jnp.eye(len(W), dtype=bool)
    return jnp.where(real, W / 2 + W.T / 2, 0)


@compiled()
def _supervised(W: Array, labels: Array, mask: Array) -> Array:
    W = _edges(W, mask)
    same = ((labels[:, None] == labels[None, :]) & mask[None, :]).astype(W.dtype)
    sizes = jnp.where(mask, same.sum(axis=1), 0)
    # Entry i of these is the weight inside, and the volume of, the cluster of sample i.
    inside, volume = same @ (W * same).sum(axis=1), same @ W.sum(axis=1)
    weights = divide(1.0, sizes)
    return jnp.sum(weights * (1 - divide(inside, volume))) / weights.sum()


@compiled("max_k")
def _unsupervised(W: Array, mask: Array, k: Array, max_k: int) -> Array:
    W = _edges(W, mask)
    # At eigenvectors the trace is stationary in them, so they need no derivative, tied or not.
    frozen = jnp.where(jnp.isfinite(W).all(), lax.stop_gradient(W), 0)
    V = embed(frozen, mask, max_k, k).leading(k) * divide(1.0, root(W.sum(axis=1)))[:, None]
    return 1 - jnp.sum(V * (W @ V)) / k.astype(W.dtype)


def label_vector(labels: Any, n: int) -> Any:
    """Labels of any kind as n integers."""
    values = checks.as_array("labels", labels)
    if values.shape != (n,):
        raise ValueError(f"labels must have shape ({n},), one entry a sample, got {values.shape}")
    if not checks.is_concrete(values):
        return values
    return np.unique(np.asarray(values), return_inverse=True)[1].astype(np.int32)


def supervised_loss(W: ArrayLike, labels: ArrayLike, *, mask: ArrayLike | None = None) -> Array:
    """The normalised cut of the true clusters: the mean share of a cluster's edges that leave it.

    It lies in [0, 1], and is 0 when no edge joins two clusters. Self-loops do not count.

    >>> float(supervised_loss(jnp.kron(jnp.eye(2), jnp.ones((2, 2))), [0, 0, 1, 1]))
    0.0
    """
    matrix, used = check_affinity(W, mask)
    return _supervised(matrix, label_vector(labels, len(matrix)), used)


def unsupervised_loss(
    W: ArrayLike, k: ArrayLike, *, mask: ArrayLike | None = None, max_k: int | None = None
) -> Array:
    """The mean of the k smallest eigenvalues of the normalised Laplacian of W.

    It is 0 when the graph has k components, and is a lower bound on `supervised_loss` for any
    labels with k clusters. Self-loops do not count. `max_k` bounds a traced k.

    >>> bool(unsupervised_loss(jnp.kron(jnp.eye(2), jnp.ones((2, 2))), 2) < 1e-6)
    True
    """
    matrix, used = check_affinity(W, mask)
    return _unsupervised(matrix, used, *checks.cluster_count(k, max_k, used))
