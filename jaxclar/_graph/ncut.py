"""Normalised cuts: the last step of the paper's section III-B."""

from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxclar._arrays.backend import Array, namespace, stop_gradient
from jaxclar._arrays.columns import is_sparse
from jaxclar._arrays.numerics import divide, full_precision, unit_rows
from jaxclar._graph.anchors import AnchorGraph
from jaxclar._graph.embedding import Graph, embed
from jaxclar._graph.kmeans import CANDIDATES, kmeans, plus_plus_seeds
from jaxclar._graph.labels import renumber
from jaxclar._runtime import host, padding
from jaxclar._runtime.compilation import compiled, if_large
from jaxclar._validation import checks

N_INIT = 20


@compiled
def _uniform(key: Array, *, shape: tuple[int, ...]) -> Array:
    return jax.random.uniform(key, shape, np.float32)


def seeding_draws(key: Array, max_k: int, n_init: int) -> Array:
    """Return the random numbers of k-means++. A larger `max_k` only adds more of them."""
    shape = padding.round_up(max_k, 32), n_init, CANDIDATES
    return host.fetch(_uniform(key, shape=shape))[:max_k]


def cut(graph: Graph, mask: Array, k: Array, draws: Array, random_walk: bool = False) -> Array:
    """Return labels for a graph with no edges on padding, or -1 if its eigenvectors are not finite.

    `random_walk` scales the embedding by degree^(-1/2) in place of giving it unit rows.
    """
    max_k = len(draws)
    embedding = embed(graph, mask, max_k, max_k if is_sparse(graph) else k)
    xp, vectors = namespace(embedding, k, draws), embedding.leading(k)
    points = xp.asarray(vectors * embedding.scale[:, None] if random_walk else unit_rows(vectors))
    labels = renumber(kmeans(points, mask, k, plus_plus_seeds(points, mask, draws)), max_k)
    return xp.where(xp.isfinite(embedding.vectors).all(), labels, -1)


def k_in_range(k: Array, max_k: int, mask: Array) -> Array:
    """Return whether a traced number of clusters is valid."""
    return (k >= 1) & (k <= max_k) & (k <= mask.sum(dtype=k.dtype))


def _screen_and_cut_factor(F: Array, mask: Array, k: Array, draws: Array) -> Array:
    xp = namespace(F)
    F = xp.where(mask[None, :], stop_gradient(F), 0)
    sound = k_in_range(k, len(draws), mask) & (xp.isfinite(F) & (F >= 0)).all()
    graph = AnchorGraph(xp.where(sound, divide(F, F.max()), 0))
    return xp.where(sound, cut(graph, mask, k, draws), -1)


def _screen_and_cut(W: Array, mask: Array, k: Array, draws: Array) -> Array:
    xp = namespace(W)
    W = xp.where(mask[:, None] & mask[None, :], stop_gradient(W), 0)
    sound = k_in_range(k, len(draws), mask) & (xp.isfinite(W) & (W >= 0)).all()
    graph = xp.where(sound, divide(W / 2 + W.T / 2, W.max()), 0)
    return xp.where(sound, cut(graph, mask, k, draws), -1)


_cut_dense = compiled(_screen_and_cut, lambda W, *rest: if_large(W, rest, entries=W.size))
_cut_factor = compiled(_screen_and_cut_factor, if_large)


def check_affinity(W: Any, mask: Any) -> tuple[Any, Any]:
    """Return a square, finite and non-negative matrix, and its mask."""
    W = checks.square("W", W)
    mask = checks.sample_mask(mask, len(W))
    used = mask[:, None] & mask[None, :]
    checks.entries("W", W, used)
    if not (checks.is_concrete(W) and checks.is_concrete(used)):
        return W, mask
    if (is_negative := (checks.library(W).asarray(W) < 0) & used).any():
        i, j = np.argwhere(is_negative)[0]
        raise ValueError(f"W[{i}, {j}] is negative; an affinity must be non-negative")
    return W, mask


def _near_one(values: Any) -> Any:
    """Bring host values to a size that float32 can hold. The cut ignores their scale."""
    if not isinstance(values, np.ndarray) or values.dtype.kind != "f":
        return values
    top = np.max(values, initial=0, where=np.isfinite(values))
    return values if 1e-6 < top < 1e6 else np.ldexp(values, -np.frexp(top)[1])


def _sparse_graph(W: Any, mask: Any) -> tuple[Graph, np.ndarray]:
    """Return the symmetric part of a SciPy sparse matrix, and its mask."""
    if W.ndim != 2 or W.shape[0] != W.shape[1] or W.dtype.kind not in "biuf":
        raise ValueError(f"W must be square and real, got shape {W.shape} and dtype {W.dtype}")
    if not checks.is_concrete(mask):
        raise ValueError("mask cannot be traced when W is a SciPy sparse matrix")
    entries, used = W.tocsr().tocoo(), checks.sample_mask(mask, W.shape[0])
    kept = used[entries.row] & used[entries.col]
    i, j, values = entries.row[kept], entries.col[kept], entries.data[kept].astype(float)
    if (is_bad := ~((values >= 0) & np.isfinite(values))).any():
        at = is_bad.argmax()
        fault = f"W[{i[at]}, {j[at]}] is {values[at]}"
        raise ValueError(f"{fault}; an affinity must be finite and non-negative")
    half = type(entries)((_near_one(values), (i, j)), shape=W.shape)
    return (half + half.T).tocsr().astype(checks.working_dtype(W.dtype)), used


def ncut(
    W: Any,
    k: ArrayLike,
    *,
    key: jax.Array | None = None,
    mask: ArrayLike | None = None,
    n_init: int = N_INIT,
    max_k: int | None = None,
) -> jax.Array:
    """Cut a graph into k clusters: k-means on the unit rows of the k leading eigenvectors.

    Args:
        W: the affinity, (n, n), non-negative and of any scale. Its symmetric part is used.
            A SciPy sparse matrix stays sparse, and an `AnchorGraph` stays a factor.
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

    >>> ncut(np.kron(np.eye(2), np.ones((3, 3))), 2).tolist()
    [0, 0, 0, 1, 1, 1]
    """
    if is_sparse(W):
        W, used = _sparse_graph(W, mask)
    elif isinstance(W, AnchorGraph):
        used = checks.sample_mask(mask, W.shape[0])
    else:
        W, used = check_affinity(_near_one(checks.as_array("W", W)), mask)
    count, bound = checks.cluster_count(k, max_k, used)
    draws = seeding_draws(checks.random_key(key), bound, checks.count("n_init", n_init))
    if isinstance(W, AnchorGraph):
        return host.as_result(_cut_factor(W.factor, used, count, draws))
    if not is_sparse(W):
        return host.as_result(_cut_dense(W, used, count, draws))
    labels = full_precision(cut)(W, used, count, draws)
    return host.as_result(namespace(labels).where(k_in_range(count, bound, used), labels, -1))
