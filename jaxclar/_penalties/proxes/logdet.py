"""The prox of logdet(I + J'J): equations (9) to (12) of the paper."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxclar._arrays import loops
from jaxclar._arrays.numerics import epsilon, full_precision, svd
from jaxclar._penalties.proxes.spectral import Slopes, spectral_tangent
from jaxclar._runtime.compilation import compiled
from jaxclar._validation import checks

_LARGEST_GRADED = 256  # beyond it the more careful SVD takes many times as long


def _root_in_half(t: Array, c: Array, upper: Array) -> tuple[Array, Array]:
    """Return the outermost root of the cubic above or below 1/3, and whether that half has one.

    The cubic is concave below 1/3 and convex above. From the outer end of a half, Newton's method
    therefore moves in one direction until only rounding is left, or until it leaves the half.
    """
    direction = jnp.where(upper, 1, -1).astype(t.dtype)

    def slope(g: Array) -> Array:
        return t * g * (3 * g - 2) + 1 + c

    def is_inside(g: Array) -> Array:
        return (slope(g) > 0) & (direction * (g - 1 / 3) > -(epsilon(t) ** 0.5))

    def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        g, _, count = carry
        move = jnp.where(is_inside(g), _cubic(g, t, c) / slope(g), 0)
        return g - move, (move * direction > 2 * epsilon(t) * g).any(), count + 1

    first = jnp.where(upper, 1, 1 / (1 + c)), jnp.array(True), jnp.array(0)
    g = loops.while_loop(lambda carry: carry[1] & (carry[2] < 100), newton, first)[0]
    return g, is_inside(g)


def _cubic(g: Array, t: Array, c: Array) -> Array:
    return t * g * g * (g - 1) + (1 + c) * g - 1


def _best_root(t: Array, c: Array) -> Array:
    """Return the root that is the global minimiser. Only for c = 2 / mu >= 8 can there be three."""
    is_upper = _cubic(jnp.full_like(t, 1 / 3), t, c) < 0
    found = _root_in_half(t, c, is_upper)[0]

    def cost(g: Array) -> Array:
        return c * jnp.log1p(g * g * t) + t * (1 - g) ** 2

    def better_of_both() -> Array:
        other, exists = _root_in_half(t, c, ~is_upper)
        return jnp.where(exists & (cost(other) < cost(found)), other, found)

    return loops.replace_if(c >= 8, better_of_both, found)


@jax.jit  # A gradient meets this dozens of times, and so traces it once.
def gain(t: Array, mu: Array) -> Array:
    """Return the factor g by which the prox scales a singular value a, for t = a^2.

    It is a root in (0, 1) of 2 g / (1 + g^2 t) + mu (g - 1), which is (11) divided by a.
    """
    t = jnp.minimum(t, float(jnp.finfo(t.dtype).max) / 16)
    c = 2 / mu
    return lax.custom_root(
        lambda g: c * g / (1 + g * g * t) + g - 1,
        _best_root(*lax.stop_gradient((t, c))),
        lambda _, g: g,
        lambda linear, y: y / linear(jnp.ones_like(y)),
    )


def shrink(a: Array, mu: Array) -> Array:
    """Return the prox of log(1 + a^2), entry by entry."""
    return a * gain(a * a, mu)


def implicit_tangent(
    A: Array, mu: Array, J: Array, dA: Array, dmu: Array, jacobian: Callable[[Array], Array]
) -> Array:
    """Differentiate the optimality condition 2 J (I + J'J)^-1 + mu (J - A) = 0.

    `jacobian` applies the derivative of the prox in A. JAX never looks inside it: reverse mode
    uses its symmetry, and higher derivatives use the Hessian below, which is smooth everywhere.
    """

    @full_precision
    def hessian(D: Array) -> Array:
        left = jnp.eye(J.shape[0], dtype=J.dtype) + J @ J.T
        right = jnp.eye(J.shape[1], dtype=J.dtype) + J.T @ J
        curvature = jnp.linalg.solve(right, jnp.linalg.solve(left, D - J @ D.T @ J).T).T
        return D + 2 / mu * curvature

    change = dA + dmu / mu * (A - J)
    return lax.custom_linear_solve(hessian, change, lambda _, D: jacobian(D), symmetric=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def exact_prox(A: Array, mu: Array, graded: bool = False) -> Array:
    """Return the prox through an SVD; the Gram matrix would lose the small singular values."""
    U, s, V = svd(A, graded=graded)
    return (U * shrink(s, mu)[None, :]) @ V.T


@exact_prox.defjvp
@full_precision
def _exact_prox_jvp(graded: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    A, mu = primals
    J = exact_prox(A, mu, graded)
    U, s, V = svd(lax.stop_gradient(A), graded=graded)
    p = shrink(s, lax.stop_gradient(mu))
    # The divided differences of 2 p / (1 + p^2) have closed forms, so ties need no care.
    even, odd = 1 / (1 + p * p), p / (1 + p * p)
    evens, odds = jnp.outer(even, even), jnp.outer(odd, odd)
    slopes = Slopes(*(mu / (mu + 2 * h) for h in (evens - odds, evens + odds, even)))
    dA, dmu = tangents
    return J, implicit_tangent(A, mu, J, dA, dmu, lambda D: spectral_tangent(U, V, slopes, D))


@compiled
def _prox_logdet(A: Array, mu: Array) -> Array:
    J = exact_prox(A, mu, min(A.shape) <= _LARGEST_GRADED)
    return jnp.where(checks.LOGDET_MU.holds(mu), J, jnp.nan)


def prox_logdet(A: ArrayLike, mu: ArrayLike) -> Array:
    """Return argmin_J logdet(I + J'J) + mu / 2 |J - A|_F^2, for a matrix A of any shape.

    Derivatives of every order exist in A and mu, at tied and zero singular values too.

    Args:
        A: the matrix, (p, q).
        mu: the penalty, above 1/4. Traced input that is out of range gives NaN.

    Returns:
        J, (p, q).

    Raises:
        ValueError: if A is not finite, or mu is out of range.

    >>> J = prox_logdet(jnp.diag(jnp.array([2.0, 0.0])), 1.0)
    >>> jnp.diag(J).round(4).tolist()
    [1.0, 0.0]
    """
    matrix = checks.matrix("A", A)
    checks.entries("A", matrix)
    return _prox_logdet(matrix, checks.number("mu", mu, checks.LOGDET_MU, matrix.dtype))
