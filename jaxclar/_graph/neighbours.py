"""Thin an affinity to each sample's strongest edges, without building it whole."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array, is_jax, namespace, segment_sum, top_k
from jaxclar._arrays.factors import Spectrum
from jaxclar._arrays.numerics import divide
from jaxclar._graph import cells
from jaxclar._graph.affinity import factor_affinity, factor_rows, sharpen
from jaxclar._graph.embedding import Graph
from jaxclar._runtime.compilation import heavy

MOST = 17  # neighbours that are found; the last one only sets the scale of tapered weights
_PROBES = 24  # tiles that an approximate search looks at
_LEAST_RECALL = 0.9  # of such a search; below it, all pairs are compared after all
_GROUP = 16  # the most cosines that are compared by their maximum first


class Style(NamedTuple):
    """Which edges a sample keeps, and how it weighs them."""

    neighbours: Any  # 0 for the paper's whole affinity
    # The paper's affinity joins x and -x, as a subspace does. A signed graph keeps only positive
    # cosines, as suits a cluster that is a cone or a blob.
    signed: Any = False
    tapered: Any = False  # whether the weights fall to 0 at the last edge, or are the paper's


class Neighbours(NamedTuple):
    """The samples with the largest cosines to each sample, nearest first."""

    samples: Array  # (n, most)
    cosines: Array  # (n, most), their absolute values; 0 where there is no such sample


class Edges(NamedTuple):
    """The graph W = A + A', whose weights sum to 1. Row i of A has `weights[i]` at `ends[i]`."""

    ends: Array  # (n, most)
    weights: Array  # (n, most)
    degrees: Array  # (n,)

    def graph(self) -> Graph:
        """Return W in the form that multiplies fastest: SciPy's, or under JAX these edges."""
        if is_jax(self):
            return self
        from scipy.sparse import csr_array  # which is slow to import

        n, most = self.ends.shape
        A = csr_array((self.weights.ravel(), self.ends.ravel(), np.arange(n + 1) * most), (n, n))
        return A + A.T

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.ends), len(self.ends)

    @property
    def dtype(self) -> Any:
        return self.weights.dtype

    def __matmul__(self, V: Array) -> Array:
        def add(j: Array, total: Array) -> Array:
            weights, ends = self.weights[:, j, None], self.ends[:, j]
            return (total + weights * V[ends]).at[ends].add(weights * V)

        return loops.fori_loop(0, self.ends.shape[1], add, 0 * V)


def union(stack: Edges) -> Graph:
    """Return the sum of a stack of graphs."""
    ends, weights = (A.swapaxes(0, 1).reshape(A.shape[1], -1) for A in stack[:2])
    return Edges(ends, weights, None).graph()


def _strongest(cosines: Array, signed: Array, count: int) -> tuple[Array, Array]:
    """Return the indices and the strengths of the strongest entries of each row."""
    xp, (rows, n) = namespace(cosines), cosines.shape
    flip, each = xp.where(signed, 0, -1).astype(cosines.dtype), np.arange(rows)[:, None]
    members = xp.broadcast_to(xp.arange(n), (rows, n))
    size = _GROUP if n > 128 * count else _GROUP // 2 if n > 32 * count else _GROUP // 4
    if n >= 3 * size * count:
        # They lie in the groups with the largest maxima, which are far cheaper to find.
        grouped = cosines.reshape(rows, size, -1)
        best = top_k(xp.maximum(grouped.max(axis=1), flip * grouped.min(axis=1)), count)
        members = (best[:, None] + n // size * np.arange(size)[None, :, None]).reshape(rows, -1)
        cosines = cosines.ravel()[members + n * each]
    strengths = xp.maximum(cosines, flip * cosines)
    within = top_k(strengths, count)
    return members[each, within], strengths[each, within]


@heavy
def nearest(
    rows: Array, signed: Array, *, most: int = MOST, approximate: bool = False
) -> Neighbours:
    """Return the neighbours of each of the `factor_rows`, by absolute cosines unless `signed`.

    Signed graphs are built where clusters are unclear, and there a lost neighbour matters. So their
    `approximate` search is checked on some rows, since cells cannot divide text, for one.
    """
    xp, n = namespace(rows), len(rows)
    references = xp.pad(rows, ((0, max(-n % _GROUP, most + 1 - n)), (0, 0)))

    def best(cosines: Array, origin: Array | None = None) -> tuple[Array, Array]:
        index, strengths = _strongest(cosines, signed, most + 1)
        index = index if origin is None else origin[index]
        return xp.minimum(index, n - 1).astype(np.int32), strengths

    exact = functools.partial(cells.every_pair, references=references, reduce=best)
    if approximate:
        likely = cells.likely_pairs(rows, cells.make_cells(rows), _PROBES, best)
        checked = slice(None, None, -(-n // cells.TILE))
        recall = (likely[1][checked] >= exact(rows[checked])[1][:, -1:] - 1e-6).mean()
        is_poor = signed & (recall < _LEAST_RECALL)
        index, cosines = loops.replace_if(is_poor, lambda: exact(rows), likely)
    else:
        index, cosines = exact(rows)
    # Take each sample out of its own list, where a tie may have left it anywhere.
    is_past = xp.cumsum(index == np.arange(n)[:, None], axis=1)[:, :-1] > 0
    return Neighbours(*(xp.where(is_past, A[:, 1:], A[:, :-1]) for A in (index, cosines)))


def _taper(cosines: Array) -> Array:
    """Return weights that are the excess of each cosine over the last one.

    They do not depend on how close the samples lie, and the first three are equal, so that a pair
    of near-copies cannot keep all of its weight to itself.
    """
    xp = namespace(cosines)
    cap = xp.where(cosines[:, :3] > 0, cosines[:, :3], 1).min(axis=1, keepdims=True)
    excess = xp.maximum(xp.minimum(cosines, cap) - cosines[:, -1:], 0)
    return xp.where(cosines > 0, excess + 1e-9, 0)


def thin(near: Neighbours, style: Style, phi: float) -> Edges:
    """Keep each sample's strongest edges, and give every sample the same weight in all."""
    xp, ends = namespace(near), near.samples[:, :-1]
    weights = xp.where(style.tapered, _taper(near.cosines), sharpen(near.cosines, phi))[:, :-1]
    weights = weights * (np.arange(ends.shape[1]) < style.neighbours)[None, :]
    weights = divide(weights, weights.sum(axis=1, keepdims=True))
    weights = divide(weights, 2 * weights.sum())
    return Edges(ends, weights, weights.sum(axis=1) + segment_sum(weights, ends, len(ends)))


def thinned_graph(K: Spectrum, style: Style, phi: float, approximate: bool = False) -> Edges:
    """Return a graph on the unmasked samples, in float32, which is enough to cut it by."""
    rows = factor_rows(K).astype(np.float32, copy=False)
    return thin(nearest(rows, style.signed, approximate=approximate), style, phi)


def affinity_matrix(K: Spectrum, neighbours: Array, *, phi: float) -> Array:
    """Return an unsigned graph as a matrix, with each sample's own edges summing to 1.

    It is the paper's whole affinity if `neighbours` is 0. Models of version 0.2 kept up to 32.
    """
    xp, n = namespace(K), len(K.V)

    def thinned() -> Array:
        ends, weights, _ = thin(nearest(factor_rows(K), False, most=33), Style(neighbours), phi)
        weights = divide(weights, weights.sum(axis=1, keepdims=True))
        A = segment_sum(weights, ends + n * np.arange(n)[:, None], n * n).reshape(n, n)
        return A + A.T

    W = loops.replace_if(neighbours > 0, thinned, xp.zeros((n, n), K.V.dtype))
    return loops.replace_if(neighbours == 0, lambda: factor_affinity(K, phi), W)
