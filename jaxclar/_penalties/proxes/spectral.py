"""Apply a scalar prox to singular values, with a finite derivative at ties and at zero."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxclar._arrays import loops
from jaxclar._arrays.numerics import (
    divide,
    eigh,
    epsilon,
    full_precision,
    root,
    stored_transpose,
    svd,
)
from jaxclar._penalties.proxes import leading

Shrink = Callable[..., Array]  # shrink(s, mu, *parameters)


class Slopes(NamedTuple):
    """How U diag(p(s)) V' answers a change of U diag(s) V', in the bases U and V."""

    symmetric: Array  # (p_i - p_j) / (s_i - s_j), and p' where they tie
    skew: Array  # (p_i + p_j) / (s_i + s_j)
    outside: Array  # p_i / s_i, for the part of the change that the thin bases do not span


def spectral_tangent(U: Array, V: Array, slopes: Slopes, dA: Array) -> Array:
    """Return the change of the function for a change dA of its argument."""
    if U.shape[0] < V.shape[0]:
        return spectral_tangent(V, U, slopes, dA.T).T
    dAV = dA @ V
    C = U.T @ dAV
    inner = (slopes.symmetric * (C + C.T) + slopes.skew * (C - C.T)) / 2
    if U.shape[0] == V.shape[0]:
        return U @ inner @ V.T
    outside = slopes.outside[None, :]
    return (U @ (inner - C * outside) + dAV * outside) @ V.T


def divided_differences(t: Array, f: Array, slope: Array) -> Array:
    """Return (f_i - f_j) / (t_i - t_j), or the mean slope wherever that is as good, as at a tie."""
    dt, df = t[:, None] - t[None, :], f[:, None] - f[None, :]
    mean = (slope[:, None] + slope[None, :]) / 2
    close = jnp.abs(dt) <= epsilon(t) ** (1 / 3) * jnp.minimum(t[:, None], t[None, :])
    agree = jnp.abs(df - mean * dt) <= 16 * epsilon(t) * jnp.abs(f).max()
    return jnp.where(close | agree, mean, divide(df, dt))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def spectral_prox(
    shrink: Shrink,
    A: Array,
    arguments: tuple[Array, ...],
    by_gram: Array | None,
    accuracy: Array | None = None,
) -> Array:
    """Return A with shrink(s, *arguments) in place of its singular values s.

    `by_gram` takes them from the Gram matrix. That is twice as fast as an SVD, but knows them only
    to the square root of the rounding error. None tries that first, and keeps the result if the
    prox takes off far more than this error. With an `accuracy` the leading ones may be enough.
    """
    is_wide = A.shape[0] < A.shape[1]

    def from_gram() -> tuple[Array, Array]:
        t, V = eigh(A @ A.T if is_wide else stored_transpose(A) @ A)
        s = root(jnp.maximum(t, epsilon(t) * t[0]))
        shrunk = shrink(s, *arguments)
        gain = (V * divide(shrunk, s)[None, :]) @ V.T
        return gain @ A if is_wide else A @ gain, (s - shrunk).max() >= epsilon(s) ** 0.25 * s[0]

    def from_svd() -> Array:
        U, s, V = svd(A)
        return (U * shrink(s, *arguments)[None, :]) @ V.T

    if by_gram is None:
        J, will_do = from_gram()
        return loops.replace_if(~will_do, from_svd, J)
    J, is_done = jnp.full_like(A, jnp.nan), jnp.array(False)
    if accuracy is not None and min(A.shape) >= leading.LEAST_SIDE:
        J, is_done = leading.attempt(lambda s: shrink(s, *arguments), A, accuracy)
    J = loops.replace_if(~is_done & jnp.logical_not(by_gram), from_svd, J)
    # The Gram matrix also takes over where LAPACK's SVD fails, as it can on many tied values.
    return loops.replace_if(~is_done & (by_gram | jnp.isnan(J).any()), lambda: from_gram()[0], J)


@spectral_prox.defjvp
@full_precision
def _spectral_prox_jvp(shrink: Shrink, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (A, arguments, *shortcuts), (dA, darguments, *_) = primals, tangents
    U, s, V = svd(A)
    # Singular values that are only rounding get the slopes that hold just above them.
    lifted = jnp.maximum(s, epsilon(s) ** 0.5 * jnp.where(s[0] > 0, s[0], 1))
    p, slope = jax.jvp(lambda s: shrink(s, *arguments), (lifted,), (jnp.ones_like(s),))
    skew = (p[:, None] + p[None, :]) / (lifted[:, None] + lifted[None, :])
    slopes = Slopes(divided_differences(lifted, p, slope), skew, p / lifted)
    dp = jax.jvp(lambda given: shrink(s, *given), (arguments,), (darguments,))[1]
    dJ = spectral_tangent(U, V, slopes, dA) + (U * dp[None, :]) @ V.T
    return spectral_prox(shrink, A, arguments, *shortcuts), dJ


@jax.custom_jvp
def positive_part(A: Array) -> Array:
    """Return a symmetric matrix without its negative eigenvalues."""
    t, V = eigh(A)
    return (V * jnp.maximum(t, 0)[None, :]) @ V.T


@positive_part.defjvp
@full_precision
def _positive_part_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (A,), (dA,) = primals, tangents
    t, V = eigh(A)
    kept = jnp.maximum(t, 0)
    slopes = divide(kept[:, None] + kept[None, :], abs(t)[:, None] + abs(t)[None, :])
    return positive_part(A), V @ (slopes * (V.T @ dA @ V)) @ V.T
