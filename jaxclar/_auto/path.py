"""A path of lam that does not depend on the scale of the data.

With the Frobenius norm, Z keeps about lam t / (1 + lam t) of the direction whose squared singular
value is t. The sum of these shares is an effective rank, and the path is laid out in that.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclar._auto.rule import RULE
from jaxclar._base import loops
from jaxclar._base.factors import Basis
from jaxclar._base.numerics import divide, epsilon
from jaxclar._runtime.compilation import compiled
from jaxclar._solver.proxes import error_norms
from jaxclar._solver.solution import Numbers, Options
from jaxclar._solver.solve import is_diagonal
from jaxclar._stages.representation import Representation, on_matrices, on_scalars
from jaxclar._stages.samples import Samples


def frobenius_lam(s: Array, rank: Array) -> Array:
    """The lam that gives Z this effective rank, or nine tenths of the rank of X if that is less."""
    top = jnp.where(s[0] > 0, s[0], 1)
    t = jnp.where(s > max(1e-6, 100 * epsilon(s)) * top, (s / top) ** 2, 0)
    target = jnp.minimum(rank.astype(s.dtype), 0.9 * jnp.sum(t > 0, dtype=s.dtype))

    def bisect(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, step = bounds
        shares = 1 - 1 / (1 + jnp.exp(low + step) * t)
        return jnp.where(shares.sum() < target, low + step, low), step / 2

    first = jnp.asarray(-4, s.dtype), jnp.asarray(18, s.dtype)
    return jnp.exp(loops.fori_loop(0, 32, bisect, first)[0]) / top**2


def _in_all(ranks: Array, k: Array) -> Array:
    return ranks * jnp.where(k == 2, RULE.pair, k).astype(ranks.dtype)


@compiled("options", loops="short")
def _scalar_path(
    s: Array, n: Array, ranks: Array, k: Array, numbers: Numbers, status: Array, options: Options
) -> Representation:
    def at(rank: Array) -> Representation:
        lam = frobenius_lam(s, rank)
        # The ALM settles fastest when the singular values that matter are near 1.
        return on_scalars(s, n, numbers._replace(lam=lam), status, lam**0.5, options)

    return jax.vmap(at)(_in_all(ranks, k))


@compiled("options", loops="long")
def _dense_path(
    samples: Samples, ranks: Array, k: Array, numbers: Numbers, status: Array, options: Options
) -> Representation:
    assert isinstance(samples.basis, Basis)
    U, s, V = samples.basis

    def at(rank: Array) -> Representation:
        # Another norm gets the lam at which it pulls on the Frobenius error E as hard as the
        # Frobenius term does: lam |E| = 2 lam_fro |E|_F^2.
        lam = quadratic = frobenius_lam(s, rank)
        if options.norm != "fro":
            E = (U * (s / (1 + quadratic * s * s))[None, :]) @ V.T
            size = error_norms.VALUES[str(options.norm)](E)
            lam = jnp.where(size > 0, 2 * quadratic * divide(jnp.sum(E * E), size), quadratic)
        given = numbers._replace(lam=lam)
        return on_matrices(samples.X, samples.mask, given, status, quadratic**0.5, options)

    return lax.map(at, _in_all(ranks, k))


def trace_path(
    samples: Samples, ranks: Any, k: Any, numbers: Numbers, status: Array, options: Options
) -> Representation:
    """The representations at the effective ranks `ranks` times k, stacked along a first axis.

    On the diagonal path they have no V yet: they all share that of the basis.
    """
    if not is_diagonal(options):
        return _dense_path(samples, ranks, k, numbers, status, options)
    assert samples.basis is not None
    return _scalar_path(samples.basis.s, samples.n, ranks, k, numbers, status, options)


@compiled(loops="short")
def pick(path: Representation, point: Array) -> Representation:
    """One point of a path."""
    return jax.tree.map(lambda stacked: stacked[point], path)
