"""Small numerical tools that every layer shares."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

P = ParamSpec("P")
T = TypeVar("T")


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Make every product in `function` ask for full precision, unless the user chose one.

    Accelerators multiply float32 in bfloat16 or TF32 by default. A derivative rule is traced
    after its function has returned, so it needs this decorator too.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        chosen = jax.default_matmul_precision.value
        with jax.default_matmul_precision(chosen or "highest"):
            return function(*args, **kwargs)

    return wrapped


def epsilon(A: Array) -> float:
    """The spacing of floats near 1 in the precision of A."""
    return float(jnp.finfo(A.dtype).eps)


def divide(a: Array | float, b: Array) -> Array:
    """a / b, but 0 where b is 0, with a finite derivative there."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def root(a: Array) -> Array:
    """The square root, but with derivative 0 at 0."""
    return jnp.where(a <= 0, 0, jnp.sqrt(jnp.where(a <= 0, 1, a)))


def inverse_root(a: Array) -> Array:
    """1 / sqrt(a), but 0 at 0, with derivative 0 there."""
    return jnp.where(a <= 0, 0, lax.rsqrt(jnp.where(a <= 0, 1, a)))


def length(A: Array, axis: int | None = None) -> Array:
    """The Euclidean norm, with derivative 0 at 0."""
    return root(jnp.sum(A * A, axis=axis))


def unit_rows(A: Array) -> Array:
    """A with each row scaled to length 1. Zero rows stay zero."""
    return A * inverse_root(jnp.sum(A * A, axis=1))[:, None]


@jax.custom_jvp
def with_slope(value: Array, other: Array) -> Array:
    """`value`, with the derivative of `other`. Since `other` is not used, it is not computed."""
    return value


@with_slope.defjvp
def _with_slope_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return primals[0], tangents[1].astype(primals[0].dtype)


def svd(A: Array, full: bool = False, graded: bool = False) -> tuple[Array, Array, Array]:
    """U, s and V (not its transpose). A non-finite A gives NaN in s, where LAPACK might hang.

    LAPACK's fast method rounds singular values far below the largest up to eps times it.
    `graded` asks for its slower QR iteration, which keeps them wherever the entries define them.
    """
    if A.shape[0] < A.shape[1]:  # LAPACK is faster on the tall orientation
        V, s, U = svd(A.T, full, graded)
        return U, s, V
    finite = jnp.isfinite(A).all()
    safe, usual = jnp.where(finite, A, 0), functools.partial(lax.linalg.svd, full_matrices=full)
    if graded:
        by_qr = functools.partial(usual, algorithm=lax.linalg.SvdAlgorithm.QR)
        U, s, Vt = lax.platform_dependent(safe, cpu=by_qr, default=usual)
    else:
        U, s, Vt = usual(safe)
    return U, jnp.where(finite, s, jnp.nan), Vt.T


def scramble(index: Array, width: int, dtype: Any) -> Array:
    """A fixed row of `width` pseudo-random numbers in (-1, 1) for each integer in `index`.

    Iterative methods need a generic start, not a key. Since a row depends on its index alone,
    padding a problem does not change its start.
    """
    h = index.astype(jnp.uint32)[:, None] * jnp.uint32(0x9E3779B1)
    h += jnp.arange(1, width + 1, dtype=jnp.uint32)[None, :] * jnp.uint32(0x7FEB352D)
    for factor in (0x85EBCA6B, 0xC2B2AE35):
        h = (h ^ (h >> 15)) * jnp.uint32(factor)
    return ((h ^ (h >> 16)) >> 8).astype(dtype) / 2**23 - 1


def draw_indices(mask: Array, size: int) -> Array:
    """A fixed draw of `size` indices. Those that are false in `mask` come last, and change none."""
    draws = jnp.where(mask, scramble(jnp.cumsum(mask), 1, jnp.float32)[:, 0], -2)
    return lax.top_k(draws, min(size, len(mask)))[1]


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees."""
    return cast(T, jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false))
