"""The affinity: equation (16) of the paper, and the other kinds.

With Z = U S V', the rows of U S^(1/2) have the Gram matrix K = U S U' = (Z Z')^(1/2), and W is
a power of their cosines.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxclar._arrays import draws
from jaxclar._arrays.backend import namespace
from jaxclar._arrays.columns import dense
from jaxclar._arrays.factors import CUTOFF, Spectrum, above_cutoff, modulus
from jaxclar._arrays.numerics import (
    divide,
    epsilon,
    full_precision,
    inverse_root,
    length,
    root,
    svd,
)
from jaxclar._graph.anchors import AnchorGraph
from jaxclar._runtime.compilation import compiled
from jaxclar._solver.solution import Solution
from jaxclar._validation import checks

Kind: TypeAlias = str | Callable[[Array], Array]

PAPERS = "angular"
KINDS = PAPERS, "absolute"


def _inverse_lengths(diagonal: Array) -> Array:
    """Return 1 / sqrt(K_ii). A row that is only rounding noise, as for a zero sample, gets 0."""
    noise = (100 * epsilon(diagonal)) ** 2 * diagonal.max()
    return inverse_root(namespace(diagonal).where(diagonal <= noise, 0, diagonal))


def sharpen(cosines: Any, phi: float) -> Any:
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


def factor_affinity(K: Spectrum, phi: float) -> Any:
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
    return jnp.where(
        both, divide(1.0, a + b), divide(above_cutoff(a) - above_cutoff(b), (a - b) * (a + b))
    )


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


def _strongest(A: Array, keep: int | None) -> Array:
    """Return A with all but the `keep` largest entries of each column set to zero."""
    if keep is None:
        return A
    if len(A) == A.shape[1]:  # A sample is no neighbour of itself.
        A = jnp.where(jnp.eye(len(A), dtype=bool), 0, A)
    rows = lax.top_k(lax.stop_gradient(A.T), min(keep, len(A)))[1]
    return jnp.where(
        jnp.zeros(A.shape, bool).at[rows, jnp.arange(len(rows))[:, None]].set(True), A, 0
    )


def _through_anchors(Z: Array, phi: float) -> Array:
    """Return equation (16) between the anchors and the samples, with columns that sum to 1."""
    cosines = Z * _inverse_lengths(jnp.diag(_gram(Z, None)))[:, None]
    F = sharpen(divide(cosines, abs(cosines).max(axis=0, keepdims=True)), phi)
    return divide(F, F.sum(axis=0, keepdims=True))


def _is_current(spectrum: Spectrum, Z: Array) -> Array:
    """Return whether a factor is still that of Z, as a few fixed vectors see them."""
    probes = draws.normal(spectrum.mask, 2).astype(Z.dtype)
    inside = (spectrum.values - spectrum.null)[:, None] * (spectrum.V.T @ probes)
    difference = Z @ probes - spectrum.V @ inside - spectrum.null * probes
    return length(difference) <= epsilon(Z) ** 0.5 * length(probes)


@compiled
def _affinity(
    Z: Array, spectrum: Spectrum | None, *, phi: float, kind: str, keep: int | None
) -> Array:
    """Return W, or for a rectangular Z its factor. It is NaN if the factor is another Z's."""
    sound, is_square = jnp.isfinite(Z).all(), len(Z) == Z.shape[1]
    if kind == "absolute":
        W = _strongest(abs(Z), keep)
        W = W + W.T if is_square else W
    elif not is_square:
        W = _strongest(_through_anchors(Z, phi), keep)
    else:
        sound &= spectrum is None or _is_current(*lax.stop_gradient((spectrum, Z)))
        K = _gram(Z, lax.stop_gradient(spectrum))
        W = _strongest(_equation_16(K, jnp.diag(K), phi), keep)
        W = W if keep is None else (W + W.T) / 2
    return jnp.where(sound, W, jnp.nan)


def check_kind(name: str, kind: Any) -> Kind:
    """Return the kind of an affinity: its name, or a function of Z."""
    return kind if callable(kind) else checks.choice(name, kind, KINDS, ", or a function of Z")


def of_kind(Z: Any, kind: Kind, phi: float) -> Array:
    """Return the symmetric affinity of a square Z. A bad one raises, or if traced is NaN."""
    if not callable(kind):
        return _affinity(Z, None, phi=phi, kind=kind, keep=None)
    W = checks.square("the affinity", dense(kind(Z))).astype(Z.dtype)
    checks.entries("the affinity", W)
    if W.shape != Z.shape or (checks.is_concrete(W) and np.asarray(W).min() < 0):
        raise ValueError(f"the affinity must have the shape {Z.shape} and no negative entry")
    return namespace(W).where((W >= 0).all(), W / 2 + W.T / 2, np.nan)


def check_phi(phi: Any) -> float:
    """Return the sharpness, which is static."""
    if not checks.is_concrete(phi):
        raise ValueError("phi chooses a code path, so it must be static under jit and vmap")
    return float(checks.number("phi", phi, checks.POSITIVE, float))


def affinity(
    Z: ArrayLike | Solution, phi: float = 2, *, kind: str = PAPERS, keep: int | None = None
) -> Any:
    """Return the graph of a representation. By default it is the paper's, equation (16).

    Padding and zero samples get a row of zeros. The first derivative is finite at any rank.

    Args:
        Z: the representation, (n, n), or the whole result of `solve`. With the latter the
            Frobenius norm stays on its diagonal path, and no (n, n) SVD is taken. Or that of an
            anchor model, (anchors, n), with fewer anchors than samples.
        phi: the sharpness of "angular", above 0; it need not be whole. Static.
        kind: "angular" for W_ij = |cos(u_i, u_j)|^(2 phi), where u_i is row i of U S^(1/2) and
            Z = U S V'. Or "absolute" for |Z| + |Z'|, which suits a sparse Z.
        keep: how many of its strongest entries each sample keeps, itself aside, before W is made
            symmetric. Static.

    Returns:
        W, (n, n). For an anchor model it is an `AnchorGraph` F'F. F is then |Z|, or the angular
        affinity between anchors and samples, scaled so that each sample's sums to 1.

    Raises:
        ValueError: if Z is not finite or has more rows than columns, or a setting is out of range.

    >>> Z = jnp.kron(jnp.eye(2), jnp.ones((2, 2)))
    >>> affinity(Z)[0].round(3).tolist(), affinity(Z, kind="absolute", keep=1)[0].tolist()
    ([1.0, 1.0, 0.0, 0.0], [0.0, 2.0, 0.0, 0.0])
    """
    spectrum = Z.spectrum if isinstance(Z, Solution) else None
    matrix = checks.matrix("Z", Z.Z if isinstance(Z, Solution) else Z)
    if len(matrix) > matrix.shape[1]:
        raise ValueError(
            f"Z must be square, or have a row for each anchor; got shape {matrix.shape}"
        )
    checks.entries("Z", matrix)
    settings: Any = dict(phi=check_phi(phi), kind=checks.choice("kind", kind, KINDS))
    settings["keep"] = None if keep is None else checks.count("keep", keep)
    W = _affinity(matrix, spectrum, **settings)
    is_checkable = spectrum is not None and checks.is_concrete(W)
    if is_checkable and np.isnan(checks.library(W).asarray(W)[0, 0]):
        W = _affinity(matrix, None, **settings)  # Z was edited, so its factor is out of date.
    return W if len(W) == W.shape[1] else AnchorGraph(W)
