"""Normalised cuts: the last step of the paper's section III-B."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxclar._base import checks
from jaxclar._base.numerics import divide, unit_rows
from jaxclar._base.sparse import Csr
from jaxclar._graph.embedding import embed
from jaxclar._graph.forms import DenseGraph, Graph, SparseGraph
from jaxclar._graph.kmeans import draw, kmeans, plus_plus_seeds, renumber
from jaxclar._runtime import boundary, padding
from jaxclar._runtime.compilation import compiled

N_INIT = 20


def cut(graph: Graph, mask: Array, k: Array, draws: Array, random_walk: bool = False) -> Array:
    """Labels for a finite graph with no edges on padding. `draws` are those of k-means++.

    `random_walk` scales the embedding by degree^(-1/2) in place of giving it unit rows.
    """
    embedding = embed(graph, mask, len(draws), k)
    vectors = embedding.leading(k)
    points = vectors * embedding.scale[:, None] if random_walk else unit_rows(vectors)
    seeds = jax.vmap(lambda one: plus_plus_seeds(points, mask, one), 1)(draws.astype(points.dtype))
    return renumber(kmeans(points, mask, k, seeds), len(draws))


def k_in_range(k: Array, max_k: int, mask: Array) -> Array:
    """The check on a traced number of clusters."""
    return (k >= 1) & (k <= max_k) & (k <= mask.sum(dtype=k.dtype))


@functools.partial(compiled, optimise="loops")
def _screen_and_cut(
    W: Array | SparseGraph, mask: Array, k: Array, key: Array, *, max_k: int, n_init: int
) -> dict[str, Array]:
    sound, graph = k_in_range(k, max_k, mask), W
    if not isinstance(W, SparseGraph):
        W = jnp.where(mask[:, None] & mask[None, :], lax.stop_gradient(W), 0)
        sound &= (jnp.isfinite(W) & (W >= 0)).all()
        graph = DenseGraph(jnp.where(sound, divide(W / 2 + W.T / 2, W.max()), 0))  # type: ignore[assignment]
    return {"labels": jnp.where(sound, cut(graph, mask, k, draw(key, max_k, n_init)), -1)}  # type: ignore[arg-type]


def check_affinity(W: Any, mask: Any) -> tuple[Any, Any]:
    """A square, finite and non-negative matrix, and its mask."""
    W = checks.square("W", W)
    mask = checks.sample_mask(mask, len(W))
    used = mask[:, None] & mask[None, :]
    checks.entries("W", W, used)
    if (
        checks.is_concrete(W)
        and checks.is_concrete(used)
        and (checks.library(W).asarray(W) < 0).any()
    ):
        for i, j in np.argwhere((np.asarray(W) < 0) & used)[:1]:
            raise ValueError(f"W[{i}, {j}] is negative; an affinity must be non-negative")
    return W, mask


def _near_one(values: Any) -> Any:
    """Host values brought to a size that float32 can hold. The cut ignores their scale."""
    if not isinstance(values, np.ndarray) or values.dtype.kind != "f":
        return values
    top = np.max(values, initial=0, where=np.isfinite(values))
    return values if 1e-6 < top < 1e6 else np.ldexp(values, -np.frexp(top)[1])


def _sparse_graph(W: Any, mask: Any) -> tuple[SparseGraph, np.ndarray]:
    """The symmetric part of a SciPy sparse matrix, and its mask."""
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
    half = type(entries)((_near_one(values), (i, j)), shape=W.shape)
    return SparseGraph(Csr.from_scipy(half + half.T, checks.working_dtype(W.dtype))), used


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
    if hasattr(W, "tocoo"):
        W, used = _sparse_graph(W, mask)
    else:
        W, used = check_affinity(_near_one(checks.as_array("W", W)), mask)
    count, bound = checks.cluster_count(k, max_k, used)
    settings = {"key": checks.random_key(key), "n_init": checks.count("n_init", n_init)}
    found = boundary.call(
        _screen_and_cut, padding.COARSE, W=W, mask=used, k=count, max_k=bound, **settings
    )
    return found["labels"]
