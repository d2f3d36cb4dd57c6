"""The spectral embedding of a graph, by Chebyshev-filtered subspace iteration.

A graph is anything symmetric and non-negative that multiplies a matrix with `@`: an array, one of
SciPy's sparse matrices, or what `Edges.graph` returns.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxclar._arrays import draws, loops
from jaxclar._arrays.backend import Array, namespace, static
from jaxclar._arrays.numerics import eigh, epsilon, inverse_root, length, orthonormalise

Graph: TypeAlias = Any
Operator = Callable[[Array], Array]

# Convergence depends on the gap from the wanted eigenvalues to the last spare one. The spectrum
# grows denser on the way down, so many wanted vectors need more spare ones than this.
_SPARE = 8
_ROUNDS = 30
_GROWTH, _DEGREES = 6, (8, 40)  # the filter lifts the top of the spectrum by e to this power
LARGEST_EIGH = 4096  # above this a full decomposition costs more than many more rounds


class Embedding(NamedTuple):
    """The leading eigenpairs of D^(-1/2) W D^(-1/2)."""

    values: Array  # (count,), descending
    vectors: Array  # (n, count)
    scale: Array  # (n,), the diagonal of D^(-1/2); 0 for a sample with no edges

    def leading(self, k: Array) -> Array:
        """Return the first k vectors. For a traced k, zeros take the place of the others."""
        vectors = self.vectors[:, : static(k, len(self.values))]
        return vectors * ((np.arange(vectors.shape[1]) < k)[None, :] & (self.scale > 0)[:, None])


def degrees(graph: Graph) -> Array:
    """Return the sum of each row."""
    return (graph @ namespace(graph).ones((graph.shape[0], 1), graph.dtype))[:, 0]


def _filter(times: Operator, V: Array, cutoff: Array) -> Array:
    """Apply the Chebyshev polynomial that is small on [-1, cutoff] and grows fastest above it."""
    xp, centre, radius = namespace(V), (cutoff - 1) / 2, (cutoff + 1) / 2
    rate = 2 * xp.sqrt(xp.maximum(1 - cutoff, 1e-6) / (1 + cutoff))  # the growth of one degree
    degree = xp.clip(xp.nan_to_num(_GROWTH / rate), *_DEGREES).astype(np.int32)

    def recur(i: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        before, now = pair
        return now, (times(now) - centre * now) * ((1 + (i > 0)) / radius) - before

    return loops.fori_loop(0, degree, recur, (xp.zeros_like(V), V))[1]


def leading_eigenpairs(
    times: Operator, start: Array, needed: Array, tol: float, rounds: int
) -> tuple[Array, Array, Array]:
    """Return eigenvalues, eigenvectors, and the largest residual among the first `needed`."""
    xp, width = namespace(start), start.shape[1]

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        values, V, _, done = carry
        Q = orthonormalise(_filter(times, V, xp.maximum(values[-1], 0)))
        product = times(Q)
        values, rotation = eigh(Q.T @ product)
        V = Q @ rotation
        errors = length(product @ rotation - V * values[None, :], axis=0)
        return values, V, (errors * (np.arange(width) < needed)).max(), done + 1

    first: Any = xp.full(width, 0.3, start.dtype), start, xp.ones((), start.dtype), np.int32(0)
    return loops.while_loop(lambda c: (c[2] > tol) & (c[3] < rounds), improve, first)[:3]


def embed(graph: Graph, mask: Array, count: int, needed: Array) -> Embedding:
    """Return `count` eigenpairs of a graph with no edges on padding; the first `needed` settle.

    The iteration goes on to rounding level. Where a dense graph does not settle, as in a cluster of
    nearly equal eigenvalues, a full decomposition takes over.
    """
    scale = inverse_root(degrees(graph))[:, None]
    xp, n, dtype, is_dense = namespace(scale), len(scale), scale.dtype, hasattr(graph, "take")
    alone = (scale == 0).astype(dtype)  # such a sample goes to the bottom, and claims no cluster
    has_lone = xp is not np or alone.any()

    def times(V: Array) -> Array:
        product = scale * (graph @ (scale * V))
        return product - alone * V if has_lone else product

    def in_full(width: int) -> tuple[Array, Array]:
        W = graph if is_dense else graph @ xp.eye(n, dtype=dtype)
        values, vectors = eigh(W * scale * scale.T - xp.diag(alone[:, 0]))
        return values[:width], vectors[:, :width]

    width = count + max(_SPARE, count // 5)
    start = draws.normal(xp.asarray(mask), width).astype(dtype)
    if n <= 4 * width:
        values, vectors = in_full(count)
    else:
        tol, guarded = max(1e-7, 100 * epsilon(scale)), is_dense and n <= LARGEST_EIGH
        rounds = _ROUNDS if guarded else 10 * _ROUNDS
        values, vectors, error = leading_eigenpairs(times, start, needed, tol, rounds)
        if guarded:
            found = values, vectors
            values, vectors = loops.replace_if(~(error <= tol), lambda: in_full(width), found)
    if n < count:
        values = xp.pad(values, (0, count - n), constant_values=-1)
        vectors = xp.pad(vectors, ((0, 0), (0, count - n)))
    return Embedding(values[:count], vectors[:, :count], scale[:, 0])
