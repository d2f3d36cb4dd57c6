"""The spectral embedding of a graph, in any of its forms."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxclar._base import loops
from jaxclar._base.numerics import epsilon, inverse_root, scramble
from jaxclar._graph.eigen import by_eigh, by_iteration
from jaxclar._graph.forms import DenseGraph, Graph

_SPARE = 8  # vectors beyond those wanted: convergence depends on the gap to the last of them
_ROUNDS = 30
_ROUGH_TOL, _ROUGH_ROUNDS = 5e-3, 8
LARGEST_EIGH = 4096  # above this a full decomposition costs more than many more rounds


class Embedding(NamedTuple):
    """The leading eigenpairs of D^(-1/2) W D^(-1/2)."""

    values: Array  # (count,), descending
    vectors: Array  # (n, count)
    scale: Array  # (n,), the diagonal of D^(-1/2); 0 for a sample with no edges

    @property
    def laplacian(self) -> Array:
        """The smallest eigenvalues of the normalised Laplacian."""
        return jnp.maximum(1 - self.values, 0)

    def leading(self, k: Array) -> Array:
        """The vectors, with zeros in place of all but the first k."""
        wanted = (jnp.arange(len(self.values)) < k)[None, :] & (self.scale > 0)[:, None]
        return jnp.where(wanted, self.vectors, 0)


class Rough(NamedTuple):
    """Asks for an embedding that is only good enough for the automatic rule."""

    seed: Array  # of its start
    accurate: Array  # how many of the vectors must have settled


def embed(
    graph: Graph, mask: Array, count: int, needed: Array, rough: Rough | None = None
) -> Embedding:
    """`count` eigenpairs of a graph with no edges on padding; the first `needed` are accurate.

    Where the iteration does not settle on a dense graph, as in a cluster of nearly equal
    eigenvalues, a full decomposition takes over.
    """
    scale = inverse_root(graph.degrees())[:, None]
    n, dtype, width = len(scale), scale.dtype, count + _SPARE
    # A sample with no edges goes to the bottom of the spectrum, where it claims no cluster.
    alone = (scale == 0).astype(dtype)

    def times(V: Array) -> Array:
        return scale * graph.times(scale * V) - alone * V

    def matrix() -> Array:
        W = graph.W if isinstance(graph, DenseGraph) else graph.times(jnp.eye(n, dtype=dtype))
        return W * scale * scale.T - jnp.diag(alone[:, 0])

    shift = 0 if rough is None else rough.seed * 7919
    place = loops.running_total(mask.astype(jnp.uint32)) + shift
    start = jnp.where(mask[:, None], scramble(place, width, dtype), 0)
    if n <= (4 if rough is None else 1) * width:
        found = by_eigh(matrix(), count)
    elif rough is not None:
        used = needed + _SPARE // 2
        found = by_iteration(times, start, used, rough.accurate, _ROUGH_TOL, _ROUGH_ROUNDS)
    else:
        tol, guarded = (
            max(1e-7, 100 * epsilon(scale)),
            isinstance(graph, DenseGraph) and n <= LARGEST_EIGH,
        )
        found = by_iteration(
            times, start, jnp.int32(width), needed, tol, _ROUNDS * (1 if guarded else 10)
        )
        if guarded:
            found = loops.replace_if(~(found.error <= tol), lambda: by_eigh(matrix(), width), found)
    spare = (0, max(count - len(found.values), 0))  # a tiny graph has fewer
    values = jnp.pad(found.values[:count], spare, constant_values=-1)
    return Embedding(values, jnp.pad(found.vectors[:, :count], ((0, 0), spare)), scale[:, 0])
