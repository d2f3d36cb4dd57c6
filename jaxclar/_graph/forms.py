"""Three ways to hold a graph. The embedding, and so the cut, runs on any of them."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxclar._base import loops


class Graph(Protocol):
    """What the embedding needs to know about a symmetric, non-negative affinity W."""

    def times(self, V: Array) -> Array:
        """W V."""

    def degrees(self) -> Array:
        """The sum of each row."""


class Dense(NamedTuple):
    """The matrix itself."""

    W: Array

    def times(self, V: Array) -> Array:
        return self.W @ V

    def degrees(self) -> Array:
        return self.W.sum(axis=1)


class Sparse(NamedTuple):
    """W = A + A', where sample i has the weight `weights[j, i]` in A on `neighbours[j, i]`."""

    neighbours: Array  # (most, n)
    weights: Array  # (most, n)
    depth: Array  # how many of their rows are in use

    def times(self, V: Array) -> Array:
        def add(j: Array, total: Array) -> Array:
            other, weight = self.neighbours[j], self.weights[j][:, None]
            outward = weight * V.at[other].get(mode="promise_in_bounds")
            return (total + outward).at[other].add(weight * V, mode="promise_in_bounds")

        return loops.fori_loop(0, self.depth, add, jnp.zeros_like(V))

    def degrees(self) -> Array:
        return self.weights.sum(axis=0).at[self.neighbours].add(self.weights)

    def matrix(self) -> Array:
        """W, (n, n)."""
        n = self.weights.shape[1]
        own = jnp.arange(n, dtype=jnp.int32)[None, :]
        A = jnp.zeros((n, n), self.weights.dtype).at[own, self.neighbours].add(self.weights)
        return A + A.T


class Edges(NamedTuple):
    """The entries of W that are not zero, for a graph whose degrees may differ widely."""

    rows: Array
    columns: Array
    weights: Array
    totals: Array  # (n,), the degrees

    def times(self, V: Array) -> Array:
        return jnp.zeros_like(V).at[self.rows].add(self.weights[:, None] * V[self.columns])

    def degrees(self) -> Array:
        return self.totals
