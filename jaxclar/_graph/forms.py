"""Two ways to hold a graph. The embedding and the cuts run on either."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxclar._base.sparse import Csr


class Graph(Protocol):
    """What the cuts need to know about a symmetric, non-negative affinity W."""

    def times(self, V: Array) -> Array:
        """W V."""

    def degrees(self) -> Array:
        """The sum of each row."""


class DenseGraph(NamedTuple):
    """The matrix itself."""

    W: Array

    def times(self, V: Array) -> Array:
        return self.W @ V

    def degrees(self) -> Array:
        return self.W.sum(axis=1)


class SparseGraph(NamedTuple):
    """Its entries that are not zero."""

    entries: Csr

    def times(self, V: Array) -> Array:
        return self.entries.times(V)

    def degrees(self) -> Array:
        ones = jnp.ones((len(self.entries.starts) - 1, 1), self.entries.values.dtype)
        return self.times(ones)[:, 0]

    @property
    def shape(self) -> tuple[int, int]:
        return (len(self.entries.starts) - 1,) * 2

    def padded(self, shape: tuple[int, ...]) -> "SparseGraph":
        return SparseGraph(self.entries.with_rows(shape[0]))
