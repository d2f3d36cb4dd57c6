"""A path of lam that does not depend on the scale of the data.

With the Frobenius norm, Z keeps a share of the direction whose squared singular value is t. For
LogDet that is about lam t / (1 + lam t), and for any surrogate it is its prox of 1 at mu = 2 lam t.
The sum of these shares is an effective rank, and the path is laid out in that.

The directions beyond the basis count towards the rank, but take no part in the graph. In the
samples' lengths alone they would make hubs of the samples that the basis explains best.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array, namespace
from jaxclar._arrays.factors import Basis
from jaxclar._arrays.numerics import divide, epsilon, full_precision, inverse_root, squares
from jaxclar._penalties.base import Penalty
from jaxclar._penalties.own import Custom
from jaxclar._runtime import host
from jaxclar._runtime.compilation import compiled
from jaxclar._solver.model import Model
from jaxclar._solver.representation import Representation, on_matrices, on_scalars
from jaxclar._solver.solution import Numbers, Options
from jaxclar._status import Status

_LOG_WEIGHTS = np.linspace(-12, 12, 241, dtype=np.float32)  # of lam t, where shares are tabulated


@compiled
def _prox_of_one(rank: Penalty, mus: Array) -> Array:
    return lax.map(lambda mu: rank._prox(jnp.ones((1, 1), mu.dtype), mu)[0, 0], mus)


@full_precision  # as the solve has it, so that the two share a program
def response(numbers: Numbers, options: Options) -> Array:
    """Return the share that Z keeps at each of some lam t, by one solve with the Frobenius norm.

    A rank surrogate that tells the directions apart has no such table, so LogDet stands in for it.
    """
    rank = numbers.model.rank
    one: Array = np.ones((), numbers.lam.dtype)
    if isinstance(rank, Custom) and rank.is_bare_prox:  # It is asked about one direction alone.
        mus = 2 * np.exp(_LOG_WEIGHTS).astype(one.dtype)
        return host.fetch(_prox_of_one(rank, mus))
    model = Model(rank=rank) if rank is not None and rank._is_isotropic else Model()
    s, n = np.exp(_LOG_WEIGHTS / 2).astype(one.dtype), np.int32(len(_LOG_WEIGHTS))
    tabulating = numbers._replace(lam=one, unit=one, model=model)
    return on_scalars(s, n, tabulating, np.int32(Status.MAX_ITER), options).K.values


def share_kept(response: Array | None, weights: Array) -> Array:
    """Return the share that Z keeps at these lam t. Without a `response` it is a ridge's."""
    if response is None:
        return weights / (1 + weights)
    xp = namespace(response, weights)
    return xp.interp(xp.log(weights), _LOG_WEIGHTS, response, left=0).astype(weights.dtype)


def relative_spectrum(s: Array) -> Array:
    """Return the squared singular values over the largest; zero for those that are rounding."""
    return divide(s, s[0]) ** 2 * (s > max(1e-6, 100 * epsilon(s)) * s[0])


def frobenius_lam(s: Array, tail_energy: Array, rank: Array, response: Array = None) -> Array:
    """Return the lam that gives Z this effective rank, or nine tenths of X's if that is less."""
    xp, t = namespace(s, rank, response), relative_spectrum(s)
    top = xp.where(s[0] > 0, s[0], 1)
    target = xp.minimum(rank, 0.9 * (t > 0).sum(dtype=s.dtype))
    # The directions of the tail have about half of the energy of the last one that is known.
    tail, typical = tail_energy / top**2, xp.where(t > 0, t, t[0]).min() / 2

    def refine(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = bounds
        lams = xp.exp(low + width * (np.arange(1, 32) / 32).astype(s.dtype))
        beyond = divide(tail, typical) * share_kept(response, lams * typical)
        kept = share_kept(response, lams[:, None] * t[None, :]).sum(axis=1) + beyond
        return low + width / 32 * (kept < target).sum(dtype=s.dtype), width / 32

    first = xp.asarray(-6, s.dtype), xp.asarray(38, s.dtype)
    # Where a surrogate's shares jump, the upper end of the bracket has the rank, and the lower not.
    return xp.exp(sum(loops.fori_loop(0, 4, refine, first))) / top**2


def scalars_at(
    basis: Basis, n: Array, quadratic: Array, numbers: Numbers, status: Array, options: Options
) -> Representation:
    """Solve for n samples with the Frobenius norm, whose weight times lam is `quadratic`."""
    lam = quadratic / numbers.model.norm._weighted(1)
    # The ALM settles fastest when the singular values that matter are near 1.
    return on_scalars(basis.s, n, numbers._replace(lam=lam, unit=quadratic**-0.5), status, options)


@compiled
def _slope(norm: Penalty, E: Array) -> Array:
    """Return the derivative of norm(c E) in c at 1, from a short step of the norm's prox."""
    mean_square = squares(E) / jnp.count_nonzero(E).astype(E.dtype)
    mu = 100 * inverse_root(mean_square) * norm._weighted(1)
    return jnp.where(mu > 0, mu * jnp.sum((E - norm._prox(E, mu)) * E), 0)


def matrices_at_rank(
    X: Array,
    mask: Array,
    basis: Basis,
    rank: Array,
    response: Array,
    numbers: Numbers,
    status: Array,
    options: Options,
) -> Representation:
    """Solve with another norm, at the lam that gives the error term the Frobenius norm's slope.

    That is, lam norm(c E) and lam_fro |c E|^2 grow alike in c, for the error E that the Frobenius
    norm leaves at this rank.
    """
    model, s = numbers.model, basis.s
    ridge = frobenius_lam(s, basis.tail_energy, rank)
    quadratic = frobenius_lam(s, basis.tail_energy, rank, response)
    E = X - (basis.U * (s * share_kept(None, ridge * s * s))[None, :]) @ basis.V.T
    if degree := model.norm._degree:
        slope, unit = degree * model.norm._value(E), ridge**-0.5
    else:
        slope, unit = _slope(model.norm, E), namespace(s).ones_like(ridge)
    slope, energy = host.fetch((slope, squares(E)))
    lam = namespace(slope).where(slope > 0, 2 * quadratic * divide(energy, slope), quadratic)
    return on_matrices(X, mask, numbers._replace(lam=lam, unit=unit), status, options)
