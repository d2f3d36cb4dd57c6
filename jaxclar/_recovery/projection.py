"""Samples against given subspaces: how far they are, and what they would be without errors."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxclar._base import loops
from jaxclar._base.numerics import length
from jaxclar._runtime.compilation import compiled
from jaxclar._solver.proxes.error_norms import prox_l1

_ROUNDS, _GROWTH = 60, 1.15
_BLOCK = 2**17  # entries at a time, so that the rounds stay in the cache


def _by_least_squares(basis: Array, X: Array) -> Array:
    return basis @ (basis.T @ X)


def _by_l1(basis: Array, X: Array) -> Array:
    """argmin |x - B c|_1 for each column, by an ALM on x = B c + e."""
    size = jnp.abs(X - _by_least_squares(basis, X)).mean(axis=0, keepdims=True)

    def advance(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        _, E, Y, mu = state
        clean = _by_least_squares(basis, X - E + Y / mu)
        E = prox_l1(X - clean + Y / mu, mu)
        return clean, E, Y + mu * (X - clean - E), mu * _GROWTH

    zero = jnp.zeros_like(X)
    first: tuple[Array, ...] = zero, zero, zero, 1 / jnp.where(size > 1e-25, size, 1)
    return loops.fori_loop(0, _ROUNDS, advance, first)[0]


@compiled()
def distances(bases: Array, offsets: Array, X: Array) -> Array:
    """(k, n), Euclidean."""

    def to(subspace: tuple[Array, Array]) -> Array:
        moved = X - subspace[1][:, None]
        return length(moved - _by_least_squares(subspace[0], moved), axis=0)

    return lax.map(to, (bases, offsets))


@compiled("entrywise", loops="long")
def denoise(bases: Array, offsets: Array, X: Array, entrywise: bool) -> Array:
    """The point of any subspace that is nearest to each column, in the l1 norm if `entrywise`."""
    (m, n), size = X.shape, min(max(_BLOCK // len(X), 16), X.shape[1])

    def block(start: Array) -> Array:
        part = lax.dynamic_slice_in_dim(X, start, size, axis=1)

        def closer(best: tuple[Array, Array], subspace: Any) -> tuple[tuple[Array, Array], None]:
            basis, offset = subspace[0], subspace[1][:, None]
            clean = offset + (_by_l1 if entrywise else _by_least_squares)(basis, part - offset)
            cost = jnp.abs(part - clean).sum(axis=0) if entrywise else length(part - clean, axis=0)
            better = ~(cost >= best[1])  # a NaN must show
            return (jnp.where(better[None, :], clean, best[0]), jnp.minimum(cost, best[1])), None

        first = jnp.zeros((m, size), X.dtype), jnp.full(size, jnp.inf, X.dtype)
        return loops.scan(closer, first, (bases, offsets))[0][0].T

    return loops.by_blocks(block, n, size).T
