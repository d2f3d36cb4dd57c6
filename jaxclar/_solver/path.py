"""A path of lam that does not depend on the scale of the data.

With the Frobenius norm, Z keeps about lam t / (1 + lam t) of the direction whose squared singular
value is t. The sum of these shares is an effective rank, and the path is laid out in that.

The directions beyond the basis count towards the rank, but take no part in the graph. In the
samples' lengths alone they would make hubs of the samples that the basis explains best.
"""

import numpy as np

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array, namespace
from jaxclar._arrays.factors import Basis
from jaxclar._arrays.numerics import divide, epsilon, squares
from jaxclar._runtime import host
from jaxclar._solver.proxes.error_norms import NORMS
from jaxclar._solver.representation import Representation, on_matrices, on_scalars
from jaxclar._solver.solution import Numbers, Options


def relative_spectrum(s: Array) -> Array:
    """Return the squared singular values over the largest; zero for those that are rounding."""
    return divide(s, s[0]) ** 2 * (s > max(1e-6, 100 * epsilon(s)) * s[0])


def frobenius_lam(s: Array, tail_energy: Array, rank: Array) -> Array:
    """Return the lam that gives Z this effective rank, or nine tenths of X's if that is less."""
    xp, t = namespace(s, rank), relative_spectrum(s)
    top = xp.where(s[0] > 0, s[0], 1)
    target = xp.minimum(rank, 0.9 * (t > 0).sum(dtype=s.dtype))
    # The directions of the tail have about half of the energy of the last one that is known.
    tail, typical = tail_energy / top**2, xp.where(t > 0, t, t[0]).min() / 2

    def refine(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = bounds
        lams = xp.exp(low + width * (np.arange(1, 32) / 32).astype(s.dtype))
        kept = (1 - 1 / (1 + lams[:, None] * t[None, :])).sum(axis=1) + lams * tail / (
            1 + lams * typical
        )
        return low + width / 32 * (kept < target).sum(dtype=s.dtype), width / 32

    first = xp.asarray(-6, s.dtype), xp.asarray(38, s.dtype)
    return xp.exp(loops.fori_loop(0, 6, refine, first)[0]) / top**2


def scalars_at_rank(
    s: Array,
    tail_energy: Array,
    n: Array,
    rank: Array,
    numbers: Numbers,
    status: Array,
    options: Options,
) -> Representation:
    """Solve with the Frobenius norm at an effective rank."""
    lam = frobenius_lam(s, tail_energy, rank)
    # The ALM settles fastest when the singular values that matter are near 1.
    return on_scalars(s, n, numbers._replace(lam=lam), status, lam**0.5, options)


def matrices_at_rank(
    X: Array,
    mask: Array,
    basis: Basis,
    rank: Array,
    numbers: Numbers,
    status: Array,
    options: Options,
) -> Representation:
    """Solve with another norm, at the lam that gives the error term the Frobenius norm's slope.

    For the error E that the Frobenius norm leaves at this rank, that is lam |E| = 2 lam_fro |E|^2.
    """
    quadratic, s = frobenius_lam(basis.s, basis.tail_energy, rank), basis.s
    E = X - (basis.U * (s - s / (1 + quadratic * s * s))[None, :]) @ basis.V.T
    size, energy = host.fetch((NORMS[str(options.norm)].value(E), squares(E)))
    lam = namespace(size).where(size > 0, 2 * quadratic * divide(energy, size), quadratic)
    lam = quadratic if options.norm == "fro" else lam  # with a rank surrogate of the user's
    return on_matrices(X, mask, numbers._replace(lam=lam), status, quadratic**0.5, options)
