"""The prox of the nuclear norm, the convex surrogate that LogDet replaces."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxclar._arrays import loops
from jaxclar._arrays.numerics import divide, epsilon, full_precision, length, root, svd
from jaxclar._solver.proxes.error_norms import prox_l1
from jaxclar._solver.proxes.spectral import Slopes, spectral_tangent


@jax.custom_jvp
def prox_nuclear(A: Array, mu: Array) -> Array:
    """argmin_J |J|_* + mu / 2 |J - A|_F^2: each singular value moves 1 / mu towards zero."""
    if A.shape[0] < A.shape[1]:
        return prox_nuclear(A.T, mu).T

    def by_gram() -> Array:
        t, V = jnp.linalg.eigh(A.T @ A)
        s = root(t)
        return A @ ((V * divide(prox_l1(s, mu), s)[None, :]) @ V.T)

    def by_svd() -> Array:
        U, s, V = svd(A)
        return (U * prox_l1(s, mu)[None, :]) @ V.T

    # Below 1, nothing survives the threshold. The Gram matrix is twice as fast as an SVD, but
    # multiplies the rounding error by this ratio, so it may spend a third of the digits.
    ratio = length(A) * mu
    gram_serves = ratio < epsilon(A) ** (-1 / 3)
    J = loops.replace_if((ratio > 1) & gram_serves, by_gram, jnp.zeros_like(A))
    return loops.replace_if(~gram_serves, by_svd, J)


@prox_nuclear.defjvp
@full_precision
def _prox_nuclear_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (A, mu), (dA, dmu) = primals, tangents
    U, s, V = svd(A)
    p = prox_l1(s, mu)
    kept = (p > 0).astype(A.dtype)
    si, sj, pi, pj = s[:, None], s[None, :], p[:, None], p[None, :]
    symmetric = jnp.where((pi > 0) & (pj > 0), 1, divide(pi - pj, si - sj))
    slopes = Slopes(symmetric, divide(pi + pj, si + sj), divide(p, s))
    dJ = spectral_tangent(U, V, slopes, dA) + (U * kept[None, :]) @ V.T * (dmu / mu**2)
    return prox_nuclear(A, mu), dJ
