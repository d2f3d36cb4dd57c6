"""The affinity, equation (16) of the paper.

With Z = U S V', the rows of U S^(1/2) have the Gram matrix K = U S U' = (Z Z')^(1/2), and W is
a power of their cosines.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxclar._arrays.backend import namespace
from jaxclar._arrays.factors import Spectrum
from jaxclar._arrays.numerics import divide, epsilon, full_precision, inverse_root, root, svd
from jaxclar._runtime.compilation import compiled
from jaxclar._solver.solution import Solution
from jaxclar._validation import checks

CUTOFF = 1e-6  # singular values of Z up to this count as zero, as in the authors' program


def _kept(values: Array) -> Array:
    return namespace(values).where(abs(values) <= CUTOFF, 0, abs(values))


def modulus(Z: Array | Spectrum) -> Spectrum:
    """Return K = (Z Z')^(1/2) as a factor. On the diagonal path it needs no decomposition."""
    if isinstance(Z, Spectrum):
        return Z._replace(values=_kept(Z.values), null=_kept(Z.null))
    U, s, _ = svd(Z)
    return Spectrum(U, _kept(s), np.zeros((), Z.dtype), np.ones(len(Z), bool))


def _inverse_lengths(diagonal: Array) -> Array:
    """Return 1 / sqrt(K_ii). A row that is only rounding noise, as for a zero sample, gets 0."""
    noise = (100 * epsilon(diagonal)) ** 2 * diagonal.max()
    return inverse_root(namespace(diagonal).where(diagonal <= noise, 0, diagonal))


def sharpen(cosines: Array, phi: float) -> Array:
    """Return |cosine|^(2 phi)."""
    xp, squares = namespace(cosines), cosines * cosines
    if float(phi).is_integer():
        return squares ** int(phi)
    return xp.where(squares == 0, 0, xp.where(squares == 0, 1, squares) ** phi)


def factor_rows(K: Spectrum) -> Array:
    """Return rows whose products are the cosines of K off its diagonal; masked ones are zero."""
    scale = _inverse_lengths(K.diagonal()) * K.mask
    return K.V * scale[:, None] * root(K.values - K.null)[None, :]


def _equation_16(K: Array, diagonal: Array, phi: float) -> Array:
    """Return W, from the entries of K off its diagonal and from that diagonal."""
    xp, scale = namespace(K), _inverse_lengths(diagonal)
    W = sharpen(K * scale[:, None] * scale[None, :], phi)
    return xp.where(xp.eye(len(W), dtype=bool), (scale > 0)[:, None].astype(W.dtype), W)


def factor_affinity(K: Spectrum, phi: float) -> Array:
    """Return W from the factor of K, in one product."""
    low_rank = (K.V * (K.values - K.null)[None, :]) @ K.V.T
    return _equation_16(low_rank, namespace(K).where(K.mask, K.diagonal(), 0), phi)


@jax.custom_jvp
def _gram(Z: Array, spectrum: Spectrum | None) -> Array:
    """Return K as a function of Z; `spectrum`, if given, is a decomposition of that same Z."""
    return modulus(Z if spectrum is None else spectrum).matrix()


def _slope(a: Array, b: Array) -> Array:
    """Return the divided difference of the square root, with its cut-off, between a^2 and b^2."""
    a, b = jnp.abs(a), jnp.abs(b)
    both = (a > CUTOFF) & (b > CUTOFF)
    return jnp.where(both, divide(1.0, a + b), divide(_kept(a) - _kept(b), (a - b) * (a + b)))


@_gram.defjvp
@full_precision
def _gram_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Differentiate a function of Z Z'. Directions below the cut-off stay dropped."""
    (Z, spectrum), (dZ, _) = primals, tangents
    if spectrum is None:
        U, s, V = svd(Z)
        half = (U.T @ dZ @ V) * s[None, :] * _slope(s[:, None], s[None, :])
        return _gram(Z, None), U @ (half + half.T) @ U.T
    # Here Z and dZ are symmetric. Split dZ between the span of V and the rest.
    V, z, null = spectrum.V, spectrum.values, spectrum.null
    inside = (z[:, None] + z[None, :]) * _slope(z[:, None], z[None, :])
    across, outside = (z + null) * _slope(z, null), 2 * null * _slope(null, null)
    rows = V.T @ dZ
    core = (inside - across[:, None] - across[None, :] + outside) * (rows @ V)
    half = V @ (core @ V.T / 2 + (across - outside)[:, None] * rows)
    return _gram(Z, spectrum), half + half.T + outside * dZ


@compiled
def _affinity(Z: Array, spectrum: Spectrum | None, *, phi: float) -> Array:
    K = _gram(Z, lax.stop_gradient(spectrum))
    return jnp.where(jnp.isfinite(Z).all(), _equation_16(K, jnp.diag(K), phi), jnp.nan)


def check_phi(phi: Any) -> float:
    """Return the sharpness, which is static."""
    if not checks.is_concrete(phi):
        raise ValueError("phi chooses a code path, so it must be static under jit and vmap")
    return float(checks.number("phi", phi, checks.POSITIVE, float))


def affinity(Z: ArrayLike | Solution, phi: float = 2) -> Array:
    """Return W_ij = |cos(u_i, u_j)|^(2 phi), for the rows u_i of U S^(1/2), where Z = U S V'.

    Padding and zero samples get a row of zeros. The first derivative is finite at any rank.

    Args:
        Z: the representation, (n, n), or the whole result of `solve`. With the latter the
            Frobenius norm stays on its diagonal path, and no (n, n) SVD is taken.
        phi: the sharpness, above 0; it need not be whole. Static.

    Returns:
        W, (n, n), with entries from 0 to 1.

    Raises:
        ValueError: if Z is not square and finite, or phi is not above 0.

    >>> Z = jnp.kron(jnp.eye(2), jnp.ones((2, 2)))
    >>> affinity(Z)[0].round(3).tolist()
    [1.0, 1.0, 0.0, 0.0]
    """
    spectrum = Z.spectrum if isinstance(Z, Solution) else None
    matrix = checks.square("Z", Z.Z if isinstance(Z, Solution) else Z)
    checks.entries("Z", matrix)
    return _affinity(matrix, spectrum, phi=check_phi(phi))
