"""Minimise logdet(G G' + eps I) over some entries of G, by reweighted least squares.

With P = (I + G G' / eps)^-1 held fixed, the sum of g'P g over the columns bounds the LogDet from
above (Mohan and Fazel, 2012). So each round takes P, and lowers that sum. P G is what is left of
G beyond its strong directions, and eps follows the noise that this leaves.
"""

from collections.abc import Callable

import numpy as np
from jax import lax

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array, is_jax, namespace
from jaxclar._arrays.numerics import divide, epsilon

_FIRST = 1 / 30  # of the energy
_FALL = 0.5  # eps falls by no more than this factor a round


def first_eps(energy: Array) -> Array:
    """Return where eps starts, for data with this sum of squares."""
    return namespace(energy).where(energy > 0, _FIRST * energy, 1)


def weights(G: Array, eps: Array) -> Array:
    """Return P, for a G that has no more rows than columns."""
    identity = namespace(G).eye(len(G), dtype=G.dtype)
    if not is_jax(G):
        return np.linalg.inv(identity + G @ G.T / eps)
    root = lax.linalg.cholesky(identity + G @ G.T / eps, symmetrize_input=False)
    inverse = lax.linalg.triangular_solve(root, identity, left_side=True, lower=True)
    return inverse.T @ inverse


def descend(
    weigh: Callable[[Array], Array], G: Array, free: Array, steps: int, enough: float = 0.0
) -> tuple[Array, Array]:
    """Lower g'P g in the free entries of each column by conjugate gradients. Returns G and P G.

    The steps end early if the whole gradient has fallen to the share `enough` of its first norm.
    """
    xp = namespace(G)
    rounding = epsilon(G) ** 3 * xp.sum(G * G, axis=0)

    def squared_slopes(PG: Array) -> Array:
        size = xp.sum(xp.where(free, PG * PG, 0), axis=0)
        return xp.where(size > rounding, size, 0)

    def step(G: Array, PG: Array, direction: Array, size: Array) -> tuple[Array, ...]:
        bent = weigh(direction)
        curvature = xp.sum(direction * bent, axis=0)
        stride = divide(size, xp.where((size > 0) & (curvature > 0), curvature, 0))[None, :]
        G, PG = G + stride * direction, PG + stride * bent
        left = squared_slopes(PG)
        return G, PG, direction * divide(left, size)[None, :] - xp.where(free, PG, 0), left

    def step_if_needed(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        return loops.branch(carry[-1].sum() < goal, lambda: carry, lambda: step(*carry))

    PG = weigh(G)
    first: tuple[Array, ...] = G, PG, -xp.where(free, PG, 0), squared_slopes(PG)
    goal = enough**2 * first[-1].sum()
    G, PG, _, _ = loops.fori_loop(0, steps, step_if_needed, first)
    return G, PG


def variance(misfit: Array, rank: Array, known: Array, p: Array, q: Array) -> Array:
    """Return the noise in an entry, by generalised cross-validation.

    A fit of this effective rank to a p x q matrix leaves the sum of squares `misfit` on its `known`
    entries, and has used up some of their freedom to do so.
    """
    left = namespace(rank).maximum(1 - divide(rank * (p + q - rank), known), 0.05)
    return divide(misfit, known) / left**2


def next_eps(eps: Array, noise: Array, size: Array, energy: Array) -> Array:
    """Let eps fall to a squared singular value of the noise, for a longer side of this size."""
    xp, floor = namespace(eps), max(4 * epsilon(eps), 1e-12) * energy
    return xp.minimum(xp.maximum(xp.maximum(size * noise, floor), _FALL * eps), eps)
