"""A sparse graph in which every sample has as many edges of its own, so that it can be traced."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array, is_jax


class Edges(NamedTuple):
    """The graph W = A + A'. Row i of A has `weights[i]` at `ends[i]`."""

    ends: Array  # (n, most)
    weights: Array  # (n, most)

    def graph(self) -> Any:
        """Return W in the form that multiplies fastest: SciPy's, or under JAX these edges."""
        if is_jax(self):
            return self
        n, most = self.ends.shape
        starts = np.arange(n + 1, dtype=np.int32) * most
        A = csr_array((self.weights.ravel(), self.ends.ravel(), starts), (n, n))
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
