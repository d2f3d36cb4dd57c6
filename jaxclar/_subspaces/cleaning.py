"""Take the gross errors out of one cluster, so that least squares can fit its subspace.

Both ways judge a value by how well the others predict it, since a fit that had seen the value
would bend towards it. Zero rows and columns count as padding.
"""

import functools

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array, namespace
from jaxclar._arrays.numerics import divide, epsilon, length, root
from jaxclar._subspaces.reweighting import descend, first_eps, next_eps, variance, weights

_ROUNDS = 40
_FAR = 3.0  # in standard deviations for an entry, and in typical distances for a sample
_GEOMETRIC = 1.89  # a Gaussian's standard deviation over the geometric mean of its size


def _typical(sizes: Array, where: Array, axis: int | None = None) -> Array:
    """Return the geometric mean, which a minority of wild values hardly moves."""
    xp = namespace(sizes)
    logs = xp.log(xp.where(where, sizes, 1)).sum(axis=axis, keepdims=True)
    return xp.exp(divide(logs, where.sum(axis=axis, keepdims=True, dtype=sizes.dtype)))


def without_gross_entries(X: Array, gaps: Array) -> tuple[Array, Array]:
    """Return X with its gross entries filled like its gaps, and a singular value that is noise."""
    if X.shape[0] > X.shape[1]:
        turned, faint = without_gross_entries(X.T, gaps.T)
        return turned.T, faint
    xp = namespace(X)
    rows, columns = (X != 0).any(axis=1), (X != 0).any(axis=0)
    real = rows[:, None] & columns[None, :]
    gaps = gaps & real
    p, q = rows.sum(dtype=X.dtype), columns.sum(dtype=X.dtype)

    def improve(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        G, gross, eps = carry
        P = weights(G, eps)
        G, left = descend(functools.partial(xp.matmul, P), G, gross, 3)
        known = xp.sum(real & ~gross, dtype=X.dtype)
        noise = variance(xp.sum(left * left), len(P) - xp.trace(P), known, p, q)
        sizes = xp.abs(X - G + left / xp.diag(P)[:, None]) + root(eps / xp.maximum(p, q)) / 20
        # A whole feature or sample that fits badly has no gross entries.
        spread = xp.maximum(_typical(sizes, real & ~gaps, 0), _typical(sizes, real & ~gaps, 1))
        gross = gaps | (real & (sizes > _FAR * _GEOMETRIC * spread))
        G = xp.where(gross, G - left / xp.diag(P)[:, None], X)
        energy = xp.sum(G * G)
        lower = next_eps(eps, noise, xp.maximum(p, q), energy)
        return G, gross, xp.minimum(lower, first_eps(energy))

    first = X, gaps, first_eps(xp.sum(X * X))
    G, _, eps = loops.fori_loop(0, _ROUNDS, improve, first)
    return G, 1.5 * root(eps)


def inliers(X: Array) -> Array:
    """Return which columns of X lie near the subspace that the others span."""
    xp, lengths = namespace(X), length(X, axis=0)
    Y, real = X * divide(1.0, lengths)[None, :], lengths > 0
    p = (X != 0).any(axis=1).sum(dtype=X.dtype)
    if len(Y) > Y.shape[1]:
        Y = xp.linalg.qr(Y, mode="r")  # the same angles in fewer coordinates

    def improve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        kept, eps = carry
        P, q = weights(xp.where(kept[None, :], Y, 0), eps), kept.sum(dtype=X.dtype)
        left = P @ Y
        misfit, own = length(left, axis=0), xp.where(kept, xp.sum(Y * left, axis=0) / eps, 0)
        noise = variance(xp.sum(misfit**2, where=kept), len(P) - xp.trace(P), p * q, p, q)
        distance = misfit / xp.maximum(1 - own, epsilon(X)) + 1e-3
        kept = real & (distance <= _FAR * _typical(distance, kept))
        return kept, xp.maximum(next_eps(eps, noise, xp.maximum(p, q), q), 1e-4 * q)

    return loops.fori_loop(0, _ROUNDS // 2, improve, (real, first_eps(real.sum(dtype=X.dtype))))[0]
