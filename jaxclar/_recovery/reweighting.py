"""Minimise logdet(G G' + eps I) over some entries of G, by reweighted least squares.

With P = (I + G G' / eps)^-1 held fixed, the sum of g'P g over the columns bounds the LogDet from
above (Mohan and Fazel, 2012). So each round takes P, and lowers that sum. P G is what is left of
G beyond its strong directions, and eps follows the noise that this leaves.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxclar._base import loops
from jaxclar._base.numerics import divide, epsilon

_FIRST = 1 / 30  # of the energy
_FALL = 0.5  # eps falls by no more than this factor a round


def first_eps(energy: Array) -> Array:
    """Where eps starts, for data with this sum of squares."""
    return jnp.where(energy > 0, _FIRST * energy, 1)


def weights(G: Array, eps: Array) -> Array:
    """P, for a G that has no more rows than columns."""
    identity = jnp.eye(len(G), dtype=G.dtype)
    root = lax.linalg.cholesky(identity + G @ G.T / eps, symmetrize_input=False)
    inverse = lax.linalg.triangular_solve(root, identity, left_side=True, lower=True)
    return inverse.T @ inverse


def settle(
    weigh: Callable[[Array], Array], G: Array, free: Array, steps: int
) -> tuple[Array, Array]:
    """Lower g'P g in the free entries of each column by conjugate gradients. Returns G and P G."""
    tiny = epsilon(G) ** 2 * jnp.sum(G * G, axis=0)

    def step(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        G, PG, direction, before = carry
        slope = jnp.where(free, PG, 0)
        size = jnp.sum(slope * slope, axis=0)
        size = jnp.where(size > tiny * epsilon(G), size, 0)  # what is left below that is rounding
        direction = direction * divide(size, before)[None, :] - slope
        bent = weigh(direction)
        curvature = jnp.sum(direction * bent, axis=0)
        stride = divide(size, jnp.where((size > 0) & (curvature > 0), curvature, 0))[None, :]
        return G + stride * direction, PG + stride * bent, direction, size

    first: tuple[Array, ...] = G, weigh(G), jnp.zeros_like(G), jnp.zeros_like(tiny)
    G, PG, _, _ = loops.fori_loop(0, steps, step, first)
    return G, PG


def variance(misfit: Array, rank: Array, known: Array, p: Array, q: Array) -> Array:
    """The noise in an entry, by generalised cross-validation.

    A fit of this effective rank to a p x q matrix leaves the sum of squares `misfit` on its `known`
    entries, and has used up some of their freedom to do so.
    """
    left = jnp.maximum(1 - divide(rank * (p + q - rank), known), 0.05)
    return divide(misfit, known) / left**2


def next_eps(eps: Array, noise: Array, size: Array, energy: Array) -> Array:
    """eps falls to a squared singular value of the noise, for a longer side of this size."""
    floor = max(4 * epsilon(eps), 1e-12) * energy
    return jnp.minimum(jnp.maximum(jnp.maximum(size * noise, floor), _FALL * eps), eps)
