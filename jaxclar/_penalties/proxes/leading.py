"""A spectral prox from the leading singular vectors alone, where it sets all the others to zero.

A surrogate with a slope at 0 has a threshold, and Algorithm 1 soon leaves most singular values far
below it. A few rounds of subspace iteration then find all that the prox keeps. The result is
tested, so the caller can fall back on a whole decomposition.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxclar._arrays import draws, loops
from jaxclar._arrays.numerics import divide, eigh, epsilon, length, root

LEAST_SIDE = 256  # Below this a whole decomposition is about as fast.
_MOST_TESTS = 3


def _orthonormal(rows: Array) -> tuple[Array, Array]:
    """Return orthonormal rows by Cholesky's method, and how much of each was new."""
    G = rows @ rows.T
    L = jnp.linalg.cholesky(G + jnp.diag(16 * epsilon(G) * G.diagonal()), symmetrize_input=False)
    return lax.linalg.triangular_solve(L, rows, left_side=True, lower=True), L.diagonal()


def attempt(shrink: Callable[[Array], Array], A: Array, accuracy: Array) -> tuple[Array, Array]:
    """Return A with its singular values shrunk, and whether that is within `accuracy`."""
    width, everyone = min(A.shape) // 4, jnp.ones(len(A), bool)
    sketch, new = _orthonormal(draws.normal(everyone, width).T.astype(A.dtype) @ A)

    def test(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        left = _orthonormal(_orthonormal(_orthonormal(carry[0] @ A.T)[0] @ A)[0] @ A.T)[0]
        left = _orthonormal(left)[0]  # Only a second pass makes it orthonormal to rounding.
        seen = left @ A
        t, R = eigh(seen @ seen.T)
        s, left, right = root(t), R.T @ left, R.T @ seen
        # How far each pair is from being singular vectors, and what the prox could keep of that.
        misfit = divide(length(right @ A.T - t[:, None] * left, axis=1), s)
        error = length(misfit * divide(shrink(s + misfit), s + misfit))
        gain = divide(shrink(s), s)
        is_accurate = (error <= accuracy * length(s)) & (gain[-width // 8] == 0)
        J = (left.T * gain[None, :]) @ right
        return _orthonormal(right)[0], J, is_accurate, carry[3] + 1

    # What the last rows of the sketch add is about the size of all the singular values after them.
    is_hopeful = shrink(new[-1:] / width**0.5)[0] == 0
    first: tuple[Array, ...] = sketch, A, jnp.array(False), jnp.where(is_hopeful, 0, _MOST_TESTS)
    last = loops.while_loop(lambda carry: ~carry[2] & (carry[3] < _MOST_TESTS), test, first)
    return last[1], last[2]
