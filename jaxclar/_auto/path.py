"""A path of lam that does not depend on the scale of the data.

With the Frobenius norm, Z keeps about lam t / (1 + lam t) of the direction whose squared singular
value is t. The sum of these shares is an effective rank, and the path is laid out in that.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxclar._base.numerics import divide, epsilon
from jaxclar._solver.proxes import error_norms
from jaxclar._solver.solution import Numbers
from jaxclar._stages.plan import Plan
from jaxclar._stages.representation import Representation, Samples, represent


def frobenius_lam(s: Array, rank: Array) -> Array:
    """The lam that gives Z this effective rank, or nine tenths of the rank of X if that is less."""
    top = jnp.where(s[0] > 0, s[0], 1)
    t = jnp.where(s > max(1e-6, 100 * epsilon(s)) * top, (s / top) ** 2, 0)
    target = jnp.minimum(rank, 0.9 * jnp.sum(t > 0, dtype=s.dtype))

    def bisect(_: Array, bounds: Array) -> Array:
        middle = bounds.mean()
        shares = 1 - 1 / (1 + jnp.exp(middle) * t)
        return bounds.at[(shares.sum() > target).astype(int)].set(middle)

    return jnp.exp(lax.fori_loop(0, 32, bisect, jnp.array([-4, 32], s.dtype)).mean()) / top**2


def at_rank(
    samples: Samples, rank: Array, numbers: Numbers, status: Array, plan: Plan
) -> Representation:
    """The representation at the point of the path that has this effective rank."""
    U, s, V = samples.basis
    lam = quadratic = frobenius_lam(s, rank)
    if plan.options.norm != "fro":
        # Another norm gets the lam at which it pulls on the Frobenius error E as hard as the
        # Frobenius term does: lam |E| = 2 lam_fro |E|_F^2.
        E = (U * (s / (1 + quadratic * s * s))[None, :]) @ V.T
        size = error_norms.VALUES[str(plan.options.norm)](E)
        lam = jnp.where(size > 0, 2 * quadratic * divide(jnp.sum(E * E), size), quadratic)
    # The ALM settles fastest when the singular values that matter are near 1.
    return represent(samples, numbers._replace(lam=lam), status, plan, scale=quadratic**0.5)
