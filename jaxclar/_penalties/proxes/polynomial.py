"""The LogDet prox from matrix products alone, with the exact prox as its guard.

The prox is A - q(AA') A for the smooth function q = 1 - `gain`. On an interval that holds the
spectrum of AA', a short polynomial matches q to the accuracy asked for.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclar._arrays import loops
from jaxclar._arrays.draws import hashed_uniform
from jaxclar._arrays.numerics import divide, epsilon, full_precision, length
from jaxclar._penalties.proxes.logdet import exact_prox, gain, implicit_tangent

_MAX_DEGREE = 24  # past this the products cost as much as a factorisation
_NODES = 32
_STRIPS, _STRIPS_FROM = 4, 512  # with fewer rows, strips save less than it costs to join them
_PROBES = 4
_POWER_STEPS = 8
_MARGIN = 1.15  # a power iteration approaches the largest eigenvalue from below
_SLACK = 10  # how far the estimated error may exceed the accuracy aimed at


@functools.cache
def _tables() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return Chebyshev's nodes, and the maps from values there to a series, and on to powers."""
    chebyshev = np.polynomial.chebyshev
    nodes = chebyshev.chebpts2(_NODES)  # with the ends: on a wide interval q is a spike at 0
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1))
    to_powers = np.zeros((_NODES, _NODES))
    for degree in range(_MAX_DEGREE + 1):
        to_powers[: degree + 1, degree] = chebyshev.cheb2poly([0] * degree + [1])
    return nodes, to_series, to_powers


def _symmetric(A: Array, B: Array) -> Array:
    """Return A B', which is symmetric. A large one is found in strips from the diagonal on."""
    n = len(A)
    if n < _STRIPS_FROM:
        return A @ B.T
    edges = itertools.pairwise(n * i // _STRIPS for i in range(_STRIPS + 1))
    upper = jnp.concatenate([jnp.pad(A[i:j] @ B[i:].T, ((0, 0), (i, 0))) for i, j in edges])
    return jnp.where(jnp.tri(n, dtype=bool), upper.T, upper)


def _spectrum_bound(G: Array, probes: Array) -> Array:
    """Return an estimate, not a proof, of a number just above the largest eigenvalue of G."""

    def multiply(_: Array, V: Array) -> Array:
        return G @ (V * divide(1.0, length(V, axis=0))[None, :])

    block = loops.fori_loop(0, _POWER_STEPS, multiply, probes)
    return jnp.maximum(_MARGIN * length(block, axis=0).max(), 1e-6)


def _fit(bound: Array, mu: Array, accuracy: Array) -> tuple[Array, Array]:
    """Return the coefficients of q in powers of x = 2 t / bound - 1, and half its (even) degree."""
    nodes, to_series, to_powers = (jnp.asarray(table, mu.dtype) for table in _tables())
    t = bound * (nodes + 1) / 2
    q = 2 / (mu * (1 + gain(t, mu) ** 2 * t) + 2)  # 1 - gain, without the cancellation
    series = to_series @ q
    degrees = jnp.arange(_NODES)
    needed = jnp.where(jnp.abs(series) > accuracy, degrees, 1).max()
    half = (needed + 1) // 2
    return to_powers @ jnp.where(degrees <= 2 * half, series, 0), half


def _evaluate(x: Array, powers: Array, half: Array) -> Array:
    """Return the polynomial by Paterson and Stockmeyer's scheme in x^2: `half` products in all."""
    identity, square = jnp.eye(len(x), dtype=x.dtype), _symmetric(x, x)

    def linear(i: Array) -> Array:
        return powers[2 * i] * identity + powers[2 * i + 1] * x

    def horner(i: Array, total: Array) -> Array:
        return _symmetric(total, square) + linear(half - 1 - i)

    return loops.fori_loop(1, half, horner, powers[2 * half] * square + linear(half - 1))


def _is_accurate(A: Array, mu: Array, D: Array, accuracy: Array) -> Array:
    """Test the optimality condition 2 J = mu (I + JJ') D, for J = A - D, on a few vectors.

    The objective is (mu - 1/4)-strongly convex, which turns a residual into an error. The test
    uses neither the bound nor the polynomial, so it catches a failure of either. The rounding of
    D leaves a residual of its own, whatever mu is.
    """
    J, probes = A - D, hashed_uniform(jnp.arange(_PROBES), len(A), A.dtype)
    image = probes @ J
    weighted = probes + image @ J.T
    residual = 2 * image - mu.astype(A.dtype) * (weighted @ D)
    allowed = accuracy * (mu - 0.25) + 2 * epsilon(D)
    return length(residual) <= _SLACK * allowed * length(weighted @ A)


def attempt(A: Array, mu: Array, accuracy: Array, dtype: Any = None) -> tuple[Array, Array]:
    """Return the polynomial's `correction` of a wide or square A, and whether it is accurate."""
    B = A.astype(dtype or A.dtype)
    G = _symmetric(B, B)
    accuracy = jnp.maximum(accuracy, epsilon(B) * 2 / (mu + 2))  # q is at most that ratio
    # Probes in the range of B give the same bound in any rotation of its rows.
    probes = B @ hashed_uniform(jnp.arange(B.shape[1]), _PROBES, B.dtype)
    bound = _spectrum_bound(*lax.stop_gradient((G, probes)))
    powers, half = _fit(bound.astype(A.dtype), mu, accuracy)
    feasible = (2 * half <= _MAX_DEGREE) & (mu > 0.25)  # below that, q has a jump
    x = G * (2 / bound) - jnp.eye(len(G), dtype=B.dtype)
    D = _evaluate(x, powers.astype(B.dtype), jnp.where(feasible, half, 1)) @ B
    return D, feasible & _is_accurate(B, mu, D, accuracy)


@functools.partial(jax.jit, static_argnums=3)  # so that a gradient traces it once
def correction(accuracy: Array, A: Array, mu: Array, dtype: Any = None) -> Array:
    """Return what the prox removes from A. It is small, so a narrower `dtype` may serve."""
    if A.shape[0] > A.shape[1]:
        return correction(accuracy, A.T, mu, dtype).T
    D, accurate = attempt(A, mu, accuracy, dtype)
    # LAPACK reads A' in place. For A itself every call would prepare a copy, needed or not.
    return loops.replace_if(~accurate, lambda: (A - exact_prox(A.T, mu).T).astype(D.dtype), D)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def polynomial_prox(dtype: Any, accuracy: Array, A: Array, mu: Array) -> Array:
    """Return the LogDet prox to a relative `accuracy`; the exact one if a polynomial falls short.

    `dtype` is that of the products in its derivative, or None for that of A.
    """
    return A - correction(accuracy, A, mu)


@polynomial_prox.defjvp
@full_precision
def _polynomial_prox_jvp(dtype: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (accuracy, A, mu), (_, dA, dmu) = primals, tangents
    J = loops.keep(polynomial_prox(dtype, accuracy, A, mu))

    def jacobian(D: Array) -> Array:
        return jax.jvp(lambda B: B - correction(accuracy, B, mu, dtype), (A,), (D,))[1]

    return J, implicit_tangent(A, mu, J, dA, dmu, jacobian)
