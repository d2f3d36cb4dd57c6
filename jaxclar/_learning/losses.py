"""Two differentiable measures of how well an affinity clusters."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxclar._arrays.numerics import divide, inverse_root, length, root
from jaxclar._graph.embedding import embed
from jaxclar._graph.ncut import check_affinity
from jaxclar._runtime.compilation import compiled
from jaxclar._validation import checks
from jaxclar._validation.known_labels import encode


def _edges(W: Array, mask: Array) -> Array:
    return jnp.where(mask[:, None] & mask[None, :], W / 2 + W.T / 2, 0)


@compiled
def _supervised(W: Array, labels: Array, mask: Array, *, steps: int) -> Array:
    W = _edges(W, mask & (labels >= 0))
    degrees, same = W.sum(axis=1), (labels[:, None] == labels[None, :]).astype(W.dtype)
    scale, unit = inverse_root(degrees), root(divide(degrees, same @ degrees))
    walk = jnp.linalg.matrix_power(W * jnp.outer(scale, scale), steps)
    ideal = same * jnp.outer(unit, unit)
    return 1 - divide(jnp.sum(walk * ideal), length(walk) * length(ideal))


@compiled
def _unsupervised(W: Array, mask: Array, k: Array, *, max_k: int) -> Array:
    # With its self-loops, W = I would count as a perfect clustering.
    W = jnp.where(jnp.eye(len(W), dtype=bool), 0, _edges(W, mask))
    # At eigenvectors the trace is stationary in them, so they need no derivative, tied or not.
    frozen = jnp.where(jnp.isfinite(W).all(), lax.stop_gradient(W), 0)
    V = embed(frozen, mask, max_k, k).leading(k) * inverse_root(W.sum(axis=1))[:, None]
    return 1 - jnp.sum(V * (W @ V)) / k.astype(W.dtype)


def supervised_loss(
    W: ArrayLike, labels: ArrayLike, *, mask: ArrayLike | None = None, steps: int = 16
) -> Array:
    """Return how far a random walk on W is from mixing inside the true clusters, and staying.

    It is 1 minus the cosine between (D^(-1/2) W D^(-1/2))^steps and what that power would be for
    perfect clusters, so it lies in [0, 1]. Unlike the cut itself, it also rises when a cluster
    falls to pieces. More `steps` (static) follow NCut more closely; fewer are smoother.

    Args:
        W: the affinity, (n, n).
        labels: (n,), the true clusters. A sample with -1 or None is unknown, and is skipped.
        mask: (n,), true for samples and false for padding.
        steps: the length of the walk.

    Returns:
        A scalar with derivatives in W.

    Raises:
        ValueError: if W is not square, finite and non-negative, or the labels do not fit it.

    >>> bool(supervised_loss(jnp.kron(jnp.eye(2), jnp.ones((2, 2))), [0, 0, 1, 1]) < 1e-6)
    True
    """
    matrix, used = check_affinity(W, mask)
    numbered = encode("labels", labels, len(matrix)).labels
    return _supervised(matrix, numbered, used, steps=checks.count("steps", steps))


def unsupervised_loss(
    W: ArrayLike, k: ArrayLike, *, mask: ArrayLike | None = None, max_k: int | None = None
) -> Array:
    """Return the mean of the k smallest eigenvalues of the normalised Laplacian of W.

    It is 0 when the graph has k components. Self-loops do not count. It also falls as a graph
    breaks into more pieces than k, so keep lam fixed. Features that are trained through it alone
    collapse: the loss falls to nearly 0, while the clusters get worse.

    Args:
        W: the affinity, (n, n).
        k: the number of clusters.
        mask: (n,), true for samples and false for padding.
        max_k: a static bound on k, needed only when k is traced.

    Returns:
        A scalar with derivatives in W.

    Raises:
        ValueError: if W is not square, finite and non-negative, or k is out of range.

    >>> bool(unsupervised_loss(jnp.kron(jnp.eye(2), jnp.ones((2, 2))), 2) < 1e-6)
    True
    """
    matrix, used = check_affinity(W, mask)
    count, bound = checks.cluster_count(k, max_k, used)
    return _unsupervised(matrix, used, count, max_k=bound)
