"""Normalised cuts: the last step of the paper's section III-B."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxclar._base import checks, padding
from jaxclar._base.numerics import divide, unit_rows
from jaxclar._graph.embedding import embed
from jaxclar._graph.forms import Dense, Edges, Graph
from jaxclar._graph.kmeans import draw, kmeans
from jaxclar._runtime import host
from jaxclar._runtime.compilation import compiled

N_INIT = 20


@compiled("random_walk")
def cut(graph: Graph, mask: Array, k: Array, draws: Array, random_walk: bool = False) -> Array:
    """Labels for a finite graph with no edges on padding.

    `random_walk` scales the embedding by degree^(-1/2) in place of giving it unit rows.
    """
    embedding = embed(graph, mask, len(draws), k)
    vectors = embedding.leading(k)
    points = vectors * embedding.scale[:, None] if random_walk else unit_rows(vectors)
    return kmeans(points, mask, k, draws)


def k_in_range(k: Array, max_k: int, mask: Array) -> Array:
    """The check on a traced number of clusters."""
    return (k >= 1) & (k <= max_k) & (k <= mask.sum(dtype=k.dtype))


@compiled()
def _screen_and_cut(graph: Dense | Edges, mask: Any, k: Array, draws: Array) -> Array:
    sound = k_in_range(k, len(draws), mask)
    if isinstance(graph, Dense):
        W = jnp.where(mask[:, None] & mask[None, :], lax.stop_gradient(graph.W), 0)
        sound &= (jnp.isfinite(W) & (W >= 0)).all()
        graph = Dense(jnp.where(sound, divide(W / 2 + W.T / 2, W.max()), 0))
    return jnp.where(sound, cut(graph, mask, k, draws), -1)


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


def _near_one(values: Any) -> Any:
    """Host values brought to a size that float32 can hold. The cut ignores their scale."""
    if not isinstance(values, np.ndarray) or values.dtype.kind != "f":
        return values
    top = np.max(values, initial=0, where=np.isfinite(values))
    return values if 1e-6 < top < 1e6 else np.ldexp(values, -np.frexp(top)[1])


def _edges(W: Any, mask: Any) -> tuple[Edges, np.ndarray]:
    """The symmetric part of a SciPy sparse matrix, padded, and its mask."""
    if W.ndim != 2 or W.shape[0] != W.shape[1] or W.dtype.kind not in "biuf":
        raise ValueError(f"W must be square and real, got shape {W.shape} and dtype {W.dtype}")
    if not checks.is_concrete(mask):
        raise ValueError("mask cannot be traced when W is a SciPy sparse matrix")
    entries, used = W.tocsr().tocoo(), checks.sample_mask(mask, W.shape[0])
    kept = used[entries.row] & used[entries.col]
    i, j, values = entries.row[kept], entries.col[kept], entries.data[kept].astype(float)
    for at in np.flatnonzero(~((values >= 0) & np.isfinite(values)))[:1]:
        raise ValueError(
            f"W[{i[at]}, {j[at]}] is {values[at]}; an affinity must be finite and non-negative"
        )
    both = np.concatenate([i, j]), np.concatenate([j, i]), np.tile(_near_one(values), 2)
    totals = np.bincount(both[0], both[2], len(used))
    real, size = checks.working_dtype(W.dtype), (padding.rung(len(both[0]) + 1, 1024),)
    rows, columns = (padding.pad(index.astype(np.int32), size) for index in both[:2])
    weights = padding.pad(both[2].astype(real), size)
    return Edges(rows, columns, weights, jnp.asarray(totals, real)), used


def ncut(
    W: Any,
    k: ArrayLike,
    *,
    key: Array | None = None,
    mask: ArrayLike | None = None,
    n_init: int = N_INIT,
    max_k: int | None = None,
) -> Array:
    """Cut a graph into k clusters: k-means on the unit rows of the k leading eigenvectors.

    Args:
        W: the affinity, (n, n), non-negative and of any scale. Its symmetric part is used.
            A SciPy sparse matrix stays sparse.
        k: the number of clusters.
        key: seeds k-means; `jax.random.key(0)` by default.
        mask: (n,), true for samples and false for padding.
        n_init: the number of k-means restarts.
        max_k: a static bound on k, needed only when k is traced.

    Returns:
        Labels, (n,), from 0 to k - 1, all used, in order of first appearance. Padding gets -1,
        and so does every sample if traced input is bad.

    Raises:
        ValueError: if W is not square, finite and non-negative, or k is out of range.

    >>> ncut(jnp.kron(jnp.eye(2), jnp.ones((3, 3))), 2).tolist()
    [0, 0, 0, 1, 1, 1]
    """
    graph: Any
    if hasattr(W, "tocoo"):
        graph, used = _edges(W, mask)
    else:
        matrix, used = check_affinity(_near_one(checks.as_array("W", W)), mask)
        graph = Dense(matrix)
    (count, bound), n = checks.cluster_count(k, max_k, used), len(used)
    key, restarts = checks.random_key(key), checks.count("n_init", n_init)
    if not host.may_pad(graph, used, count, key):
        return _screen_and_cut(graph, used, count, draw(key, bound, restarts))
    size = padding.rung(n, padding.COARSE.samples)
    if isinstance(graph, Dense):
        graph = Dense(padding.pad(graph.W, (size, size)))
    else:
        graph = graph._replace(totals=padding.pad(graph.totals, (size,)))
    draws = draw(key, min(padding.cluster_bound(bound), size), restarts)
    with host.one_blas_thread():
        labels = host.wait(_screen_and_cut(graph, padding.pad(used, (size,)), count, draws))
    return padding.crop(labels, (n,))
