"""Samples against given subspaces: how far they are, and what they would be without errors."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxclar._base import data, loops
from jaxclar._base.data import Data
from jaxclar._base.numerics import divide, length, root
from jaxclar._recovery.reweighting import settle
from jaxclar._solver.proxes.error_norms import prox_l1

_ROUNDS, _GROWTH = 60, 1.15
_STEPS = 12  # of conjugate gradients; stopping early steadies a sample that has few entries
_BLOCK = 2**17  # entries at a time, so that the rounds stay in the cache


def _project(basis: Array, X: Array) -> Array:
    return basis @ (basis.T @ X)


def _by_least_squares(basis: Array, X: Array, observed: Array | None) -> Array:
    """argmin |x - B c| over the observed entries of each column."""
    if observed is not None:
        X = settle(lambda A: A - _project(basis, A), jnp.where(observed, X, 0), ~observed, _STEPS)[
            0
        ]
    return _project(basis, X)


def _by_l1(basis: Array, X: Array, observed: Array | None) -> Array:
    """argmin |x - B c|_1 over the observed entries, by an ALM on x = B c + e."""
    start, seen = _by_least_squares(basis, X, observed), jnp.ones(X.shape, bool)
    seen = seen if observed is None else observed
    X = jnp.where(seen, X, start)
    size = divide(jnp.abs(X - start).sum(0, keepdims=True), seen.sum(0, X.dtype, keepdims=True))

    def advance(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        _, E, Y, mu = state
        clean = _project(basis, X - E + Y / mu)
        Q = X - clean + Y / mu
        E = jnp.where(seen, prox_l1(Q, mu), Q)  # an error in a gap costs nothing
        return clean, E, Y + mu * (X - clean - E), mu * _GROWTH

    zero = jnp.zeros_like(X)
    first: tuple[Array, ...] = zero, zero, zero, 1 / jnp.where(size > 1e-25, size, 1)
    return loops.fori_loop(0, _ROUNDS, advance, first)[0]


def distances(bases: Array, offsets: Array, X: Data) -> dict[str, Array]:
    """(k, n), Euclidean."""

    def to(subspace: tuple[Array, Array]) -> Array:
        basis, offset = subspace
        if isinstance(X, Array):
            return length(X - offset[:, None] - _project(basis, X - offset[:, None]), axis=0)
        products = X.T @ jnp.column_stack([basis, offset])
        energy = data.energies(X) - 2 * products[:, -1] + offset @ offset
        return root(energy - jnp.sum((products[:, :-1] - (offset @ basis)[None, :]) ** 2, axis=1))

    return {"distances": lax.map(to, (bases, offsets))}


def denoise(
    bases: Array, offsets: Array, X: Array, observed: Array | None, *, entrywise: bool
) -> dict[str, Array]:
    """The point of any subspace that is nearest to each column, in the l1 norm if `entrywise`."""
    (m, n), size = X.shape, min(max(_BLOCK // len(X), 16), X.shape[1])

    def block(start: Array) -> Array:
        part = lax.dynamic_slice_in_dim(X, start, size, axis=1)
        seen = None if observed is None else lax.dynamic_slice_in_dim(observed, start, size, axis=1)

        def closer(best: tuple[Array, Array], subspace: Any) -> tuple[tuple[Array, Array], None]:
            basis, offset = subspace[0], subspace[1][:, None]
            clean = offset + (_by_l1 if entrywise else _by_least_squares)(
                basis, part - offset, seen
            )
            misfit = part - clean if seen is None else jnp.where(seen, part - clean, 0)
            cost = jnp.abs(misfit).sum(axis=0) if entrywise else length(misfit, axis=0)
            better = ~(cost >= best[1])  # a NaN must show
            return (jnp.where(better[None, :], clean, best[0]), jnp.minimum(cost, best[1])), None

        first = jnp.zeros((m, size), X.dtype), jnp.full(size, jnp.inf, X.dtype)
        return loops.scan(closer, first, (bases, offsets))[0][0].T

    return {"X": loops.by_blocks(block, n, size).T}
