"""Take the gross errors out of one cluster, so that least squares can fit its subspace.

Both ways judge a value by how well the others predict it, since a fit that had seen the value
would bend towards it. Zero rows and columns count as padding.
"""

import functools

import jax.numpy as jnp
from jax import Array

from jaxclar._base import loops
from jaxclar._base.numerics import divide, epsilon, length, root
from jaxclar._recovery.reweighting import first_eps, next_eps, settle, variance, weights

_ROUNDS = 40
_FAR = 3.0  # in standard deviations for an entry, and in typical distances for a sample
_GEOMETRIC = 1.89  # a Gaussian's standard deviation over the geometric mean of its size


def _typical(sizes: Array, where: Array, axis: int | None = None) -> Array:
    """The geometric mean, which a minority of wild values hardly moves."""
    logs = jnp.log(jnp.where(where, sizes, 1)).sum(axis=axis, keepdims=True)
    return jnp.exp(divide(logs, where.sum(axis=axis, keepdims=True, dtype=sizes.dtype)))


def without_gross_entries(X: Array, gaps: Array) -> tuple[Array, Array]:
    """X with its gross entries filled in like its gaps, and a singular value that is only noise."""
    if X.shape[0] > X.shape[1]:
        turned, faint = without_gross_entries(X.T, gaps.T)
        return turned.T, faint
    rows, columns = (X != 0).any(axis=1), (X != 0).any(axis=0)
    real = rows[:, None] & columns[None, :]
    gaps &= real
    p, q = rows.sum(dtype=X.dtype), columns.sum(dtype=X.dtype)

    def improve(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        G, gross, eps = carry
        P = weights(G, eps)
        G, left = settle(functools.partial(jnp.matmul, P), G, gross, 3)
        known = jnp.sum(real & ~gross, dtype=X.dtype)
        noise = variance(jnp.sum(left * left), len(P) - jnp.trace(P), known, p, q)
        sizes = jnp.abs(X - G + left / jnp.diag(P)[:, None]) + root(eps / jnp.maximum(p, q)) / 20
        # A whole feature or sample that fits badly has no gross entries.
        spread = jnp.maximum(_typical(sizes, real & ~gaps, 0), _typical(sizes, real & ~gaps, 1))
        gross = gaps | (real & (sizes > _FAR * _GEOMETRIC * spread))
        G = jnp.where(gross, G - left / jnp.diag(P)[:, None], X)
        energy = jnp.sum(G * G)
        lower = next_eps(eps, noise, jnp.maximum(p, q), energy)
        return G, gross, jnp.minimum(lower, first_eps(energy))

    first = X, gaps, first_eps(jnp.sum(X * X))
    G, _, eps = loops.fori_loop(0, _ROUNDS, improve, first)
    return G, 1.5 * root(eps)


def inliers(X: Array) -> Array:
    """Which columns of X lie near the subspace that the others span."""
    lengths = length(X, axis=0)
    Y, real = X * divide(1.0, lengths)[None, :], lengths > 0
    p = (X != 0).any(axis=1).sum(dtype=X.dtype)
    if len(Y) > Y.shape[1]:
        Y = jnp.linalg.qr(Y, mode="r")  # the same angles in fewer coordinates

    def improve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        kept, eps = carry
        P, q = weights(jnp.where(kept[None, :], Y, 0), eps), kept.sum(dtype=X.dtype)
        left = P @ Y
        misfit, own = length(left, axis=0), jnp.where(kept, jnp.sum(Y * left, axis=0) / eps, 0)
        noise = variance(jnp.sum(misfit**2, where=kept), len(P) - jnp.trace(P), p * q, p, q)
        distance = misfit / jnp.maximum(1 - own, epsilon(X)) + 1e-3
        kept = real & (distance <= _FAR * _typical(distance, kept))
        return kept, jnp.maximum(next_eps(eps, noise, jnp.maximum(p, q), q), 1e-4 * q)

    return loops.fori_loop(0, _ROUNDS // 2, improve, (real, first_eps(real.sum(dtype=X.dtype))))[0]
