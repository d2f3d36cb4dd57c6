"""A path of lam that does not depend on the scale of the data.

With the Frobenius norm, Z keeps about lam t / (1 + lam t) of the direction whose squared singular
value is t. The sum of these shares is an effective rank, and the path is laid out in that.

The directions beyond the basis count towards the rank, but take no part in the graph. In the
samples' lengths alone they would make hubs of the samples that the basis explains best.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclar._base import loops
from jaxclar._base.factors import Basis
from jaxclar._base.numerics import divide, epsilon
from jaxclar._solver.proxes.error_norms import NORMS
from jaxclar._solver.solution import Numbers, Options
from jaxclar._stages.representation import Representation, on_matrices, on_scalars

_PAIR = 2.5  # two clusters count as this many, for what they share, such as lighting


def relative_spectrum(s: Array) -> Array:
    """The squared singular values over the largest; zero for those that are only rounding."""
    return jnp.where(s > max(1e-6, 100 * epsilon(s)) * s[0], divide(s, s[0]) ** 2, 0)


def frobenius_lam(s: Array, tail_energy: Array | float, rank: Array) -> Array:
    """The lam that gives Z this effective rank, or nine tenths of the rank of X if that is less."""
    top, t = jnp.where(s[0] > 0, s[0], 1), relative_spectrum(s)
    target = jnp.minimum(rank.astype(s.dtype), 0.9 * jnp.sum(t > 0, dtype=s.dtype))
    # The directions of the tail have about half of the energy of the last one that is known.
    tail, typical = tail_energy / top**2, jnp.where(t > 0, t, t[0]).min() / 2

    def bisect(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, step = bounds
        lam = jnp.exp(low + step)
        kept = jnp.sum(1 - 1 / (1 + lam * t)) + lam * tail / (1 + lam * typical)
        return jnp.where(kept < target, low + step, low), step / 2

    first = jnp.asarray(-6, s.dtype), jnp.asarray(19, s.dtype)
    return jnp.exp(loops.fori_loop(0, 32, bisect, first)[0]) / top**2


def _in_all(ranks: Array, k: Array) -> Array:
    return ranks * jnp.where(k == 2, _PAIR, k).astype(ranks.dtype)


def scalar_path(
    s: Array,
    tail_energy: Array,
    n: Array,
    ranks: Array,
    k: Array,
    numbers: Numbers,
    status: Array,
    *,
    options: Options,
) -> Representation:
    """With the Frobenius norm, the representations at the effective ranks `ranks` times k."""

    def at(rank: Array) -> Representation:
        lam = frobenius_lam(s, tail_energy, rank)
        # The ALM settles fastest when the singular values that matter are near 1.
        return on_scalars(s, n, numbers._replace(lam=lam), status, lam**0.5, options=options)

    return jax.vmap(at)(_in_all(ranks, k))


def robust_path(
    X: Array,
    mask: Array,
    basis: Basis,
    ranks: Array,
    k: Array,
    numbers: Numbers,
    status: Array,
    *,
    options: Options,
) -> Representation:
    """The same with another norm, which gets the lam at which it pulls as hard.

    For the error E that the Frobenius norm leaves, that is lam |E| = 2 lam_fro |E|_F^2.
    """
    assert basis.tail_energy is not None

    def at(rank: Array) -> Representation:
        quadratic, s = frobenius_lam(basis.s, basis.tail_energy, rank), basis.s  # type: ignore[arg-type]
        E = X - (basis.U * (s - s / (1 + quadratic * s * s))[None, :]) @ basis.V.T
        size = NORMS[str(options.norm)].value(E)
        lam = jnp.where(size > 0, 2 * quadratic * divide(jnp.sum(E * E), size), quadratic)
        lam = quadratic if options.norm == "fro" else lam  # with a rank surrogate of the user's
        given = numbers._replace(lam=lam)
        return on_matrices(X, mask, given, status, quadratic**0.5, options=options)

    return lax.map(at, _in_all(ranks, k))
