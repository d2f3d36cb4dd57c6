"""The singular bases of the data."""

import jax.numpy as jnp
from jax import Array, lax

from jaxclar._arrays import loops
from jaxclar._arrays.numerics import epsilon, svd
from jaxclar._solver.problem import is_large


def singular_bases(X: Array, accuracy: Array) -> tuple[Array, Array, Array]:
    """Return U, s and a square V.

    A quarter of the SVD of a tall X goes into U. One product gives it too, as X V / s. That leaves
    an error of eps |X| in U diag(s), so it serves only where this is within `accuracy`.
    """
    m, n = X.shape
    if m < 2 * n or not is_large(X):
        return svd(X, full=m < n)
    reflectors, weights = jnp.linalg.qr(X, mode="raw")
    inner, s, V = svd(jnp.triu(reflectors.T[:n]))
    error = epsilon(X) * s[0]
    sound = (error <= accuracy) & (s[0] > 1e-12)
    U = X @ (V / jnp.maximum(s, error)[None, :])
    exact = lambda: lax.linalg.householder_product(reflectors.T, weights) @ inner  # noqa: E731
    return loops.replace_if(~sound, exact, U), s, V
