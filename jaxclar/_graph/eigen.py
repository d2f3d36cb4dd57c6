"""The leading eigenvectors of a symmetric operator with spectrum in [-1, 1], from products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxclar._base import loops
from jaxclar._base.numerics import length

Operator = Callable[[Array], Array]

_GROWTH = 6  # the filter lifts the top of the spectrum by about e to this power
_DEGREES = (8, 40)


class Eigenpairs(NamedTuple):
    """In descending order."""

    values: Array
    vectors: Array
    error: Array  # the largest residual among those that were needed


def by_eigh(M: Array, count: int) -> Eigenpairs:
    """From a full decomposition."""
    values, vectors = jnp.linalg.eigh(M)
    last = slice(None, -count - 1, -1)
    return Eigenpairs(values[last], vectors[:, last], jnp.zeros((), M.dtype))


def _filter(times: Operator, V: Array, cut: Array) -> Array:
    """Apply the Chebyshev polynomial that is small on [-1, cut] and grows fastest above it."""
    centre, radius = (cut - 1) / 2, (cut + 1) / 2
    rate = 2 * jnp.sqrt(jnp.maximum(1 - cut, 1e-6) / (1 + cut))  # the growth of one degree
    degree = jnp.clip(_GROWTH / rate, *_DEGREES).astype(jnp.int32)

    def recur(i: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        before, now = pair
        return now, (times(now) - centre * now) * (jnp.where(i > 0, 2, 1) / radius) - before

    return loops.fori_loop(0, degree, recur, (jnp.zeros_like(V), V))[1]


def by_iteration(
    times: Operator, start: Array, used: Array, needed: Array, tol: Array | float, rounds: int
) -> Eigenpairs:
    """Filtered subspace iteration, until the first `needed` pairs have residuals below `tol`.

    It works on the first `used` columns of `start`, so that a wider start changes nothing.
    """
    width = start.shape[1]
    column = jnp.arange(width, dtype=jnp.int32)
    unused = jnp.diag(jnp.where(column < used, 0, 2).astype(start.dtype))

    def improve(carry: tuple[Eigenpairs, Array]) -> tuple[Eigenpairs, Array]:
        values, V, done = carry[0].values, carry[0].vectors, carry[1]
        cut = jnp.maximum(jnp.where(column < used, values, 1).min(), 0)
        Q = jnp.where((column < used)[None, :], jnp.linalg.qr(_filter(times, V, cut))[0], 0)
        MQ = times(Q)
        ritz = by_eigh(Q.T @ MQ - unused, width)
        values, rotation = ritz.values, ritz.vectors
        V = Q @ rotation
        errors = length(MQ @ rotation - V * values[None, :], axis=0)
        return Eigenpairs(values, V, jnp.where(column < needed, errors, 0).max()), done + 1

    guess = Eigenpairs(jnp.full(width, 0.3, start.dtype), start, jnp.ones((), start.dtype))
    first: Any = guess, jnp.int32(0)
    return loops.while_loop(lambda c: (c[0].error > tol) & (c[1] < rounds), improve, first)[0]
