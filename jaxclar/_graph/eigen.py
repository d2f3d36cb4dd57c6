"""The leading eigenvectors of a normalised affinity, mostly from products."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxclar._base.numerics import epsilon, length, replace_if, scramble

_SPARE = 8  # vectors beyond those wanted: convergence depends on the gap to the last of them
_DEGREE = 8
_ROUNDS = 30
_LARGEST_EIGH = 4096  # above this a full decomposition costs more than many more rounds


def _by_eigh(M: Array, count: int) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(M)
    return values[: -count - 1 : -1], vectors[:, : -count - 1 : -1]


def _filter(M: Array, V: Array, MV: Array, cut: Array) -> Array:
    """Apply the Chebyshev polynomial that is small on [-1, cut] and grows fastest above it."""
    centre, radius = (cut - 1) / 2, (cut + 1) / 2

    def recur(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        before, now = pair
        return now, (M @ now - centre * now) * (2 / radius) - before

    return lax.fori_loop(1, _DEGREE, recur, (V, (MV - centre * V) / radius))[1]


def leading_eigenpairs(M: Array, count: int, mask: Array, needed: Array) -> tuple[Array, Array]:
    """The `count` largest eigenvalues of a symmetric M with spectrum in [-1, 1], and their vectors.

    Filtered subspace iteration runs until the first `needed` pairs are accurate. Where they do
    not settle, as in a cluster of nearly equal eigenvalues, a full decomposition takes over.
    """
    n, width = len(M), count + _SPARE
    if n <= 4 * width:
        return _by_eigh(M, count)
    tol = max(1e-7, 100 * epsilon(M))
    rounds = _ROUNDS if n <= _LARGEST_EIGH else 10 * _ROUNDS

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        values, V, MV, _, done = carry
        Q = jnp.linalg.qr(_filter(M, V, MV, jnp.maximum(values[-1], 0)))[0]
        MQ = M @ Q
        values, rotation = _by_eigh(Q.T @ MQ, width)
        V, MV = Q @ rotation, MQ @ rotation
        errors = length(MV - V * values[None, :], axis=0)
        return values, V, MV, jnp.where(jnp.arange(width) < needed, errors, 0).max(), done + 1

    V = jnp.where(mask[:, None], scramble(jnp.cumsum(mask), width, M.dtype), 0)
    first: Any = (jnp.full(width, 0.3, M.dtype), V, M @ V, jnp.ones((), M.dtype), jnp.int32(0))
    values, V, _, error, _ = lax.while_loop(
        lambda c: (c[3] > tol) & (c[4] < rounds), improve, first
    )
    found = values[:count], V[:, :count]
    if n > _LARGEST_EIGH:
        return found
    return replace_if(~(error <= tol), lambda: _by_eigh(M, count), found)
