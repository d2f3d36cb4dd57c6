"""Differentiable measures of how well an affinity clusters, and of how well features suit it."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxclar._arrays.columns import dense
from jaxclar._arrays.numerics import divide, inverse_root, length, root, squares, unit_rows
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
    collapse, so train those with `neighbour_loss`.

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


@compiled
def _neighbour(F: Array, W: Array, mask: Array, spread: Array, scale: Array) -> Array:
    rows, W = unit_rows(jnp.where(mask[:, None], F.T, 0)), _edges(W, mask)
    W = jnp.where(jnp.eye(len(W), dtype=bool), 0, W)
    distances = 2 * (W.sum(axis=1) @ squares(rows, 1) - jnp.sum(rows * (W @ rows)))
    covariance = rows.T @ rows / mask.sum(dtype=F.dtype)
    volume = jnp.linalg.slogdet(jnp.eye(len(F), dtype=F.dtype) + scale * covariance)[1]
    return divide(distances, W.sum()) - spread * volume


def neighbour_loss(
    F: ArrayLike,
    W: ArrayLike,
    *,
    spread: ArrayLike = 0.4,
    scale: ArrayLike = 10.0,
    mask: ArrayLike | None = None,
) -> Array:
    """Return a loss that trains features without labels, and under which they do not collapse.

    With the features at unit length, it is the mean squared distance between neighbours, less
    spread logdet(I + scale F F' / n). That is LogDet with its sign turned, so it rewards rank.

    Args:
        F: the features, (d, n), with samples as columns. They are scaled to unit length.
        W: (n, n), non-negative, which says who is whose neighbour, such as `affinity(Z, keep=5)`.
            Its diagonal does not count.
        spread: the weight of LogDet. The defaults come from a trial with d = 32.
        scale: the factor inside it.
        mask: (n,), true for samples and false for padding.

    Returns:
        A scalar with derivatives in F and W.

    Raises:
        ValueError: if F or W is not finite, W has a negative entry, or they do not fit each other.

    >>> W = jnp.kron(jnp.eye(2), jnp.ones((2, 2)))
    >>> apart, collapsed = W[::2], jnp.ones((2, 4))
    >>> bool(neighbour_loss(apart, W) < neighbour_loss(collapsed, W))
    True
    """
    features, (matrix, used) = checks.matrix("F", F), check_affinity(dense(W), mask)
    if features.shape[1] != len(matrix):
        raise ValueError(
            f"F must have a column for each of the {len(matrix)} rows of W, got {features.shape}"
        )
    checks.entries("F", features, used)
    spread = checks.number("spread", spread, checks.NON_NEGATIVE, features.dtype)
    scale = checks.number("scale", scale, checks.POSITIVE, features.dtype)
    return _neighbour(features, matrix.astype(features.dtype), used, spread, scale)
