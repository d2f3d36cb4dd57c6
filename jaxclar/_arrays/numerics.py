"""Small numerical tools that every layer shares."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxclar._arrays.backend import Array, is_jax, namespace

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
    """Return the spacing of floats near 1 in the precision of A."""
    return float(np.finfo(A.dtype).eps)


def divide(a: Array, b: Array) -> Array:
    """Return a / b, but 0 where b is 0, with a finite derivative there."""
    xp = namespace(a, b)
    return xp.where(b == 0, 0, a / xp.where(b == 0, 1, b))


def root(a: Array) -> Array:
    """Return the square root, with derivative 0 at 0."""
    xp = namespace(a)
    return xp.where(a <= 0, 0, xp.sqrt(xp.where(a <= 0, 1, a)))


def inverse_root(a: Array) -> Array:
    """Return 1 / sqrt(a), but 0 at 0, with derivative 0 there."""
    xp = namespace(a)
    return xp.where(a <= 0, 0, xp.where(a <= 0, 1, a) ** -0.5)


def squares(A: Array, axis: int | None = None) -> Array:
    """Return the sum of the squares of a matrix, or of each of its columns (axis 0) or rows."""
    if axis is None or is_jax(A):
        return (A * A).sum(axis=axis)
    return np.einsum("ij,ij->i" if axis else "ij,ij->j", A, A)  # which makes no copy of A


def length(A: Array, axis: int | None = None) -> Array:
    """Return the Euclidean norm, with derivative 0 at 0."""
    return root(squares(A, axis))


def unit_rows(A: Array) -> Array:
    """Return A with each row scaled to length 1. Zero rows stay zero."""
    return A * inverse_root(squares(A, 1))[:, None]


@jax.custom_jvp
def with_slope(value: Array, other: Array) -> Array:
    """Return `value`, with the derivative of `other`, whose own value is never computed."""
    return value


@with_slope.defjvp
def _with_slope_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return primals[0], tangents[1].astype(primals[0].dtype)


def stored_transpose(A: Array) -> Array:
    """Return A' as an array of its own. In float64 a CPU multiplies by that twice as fast."""
    return lax.optimization_barrier(A.T)


def svd(A: Array, full: bool = False, graded: bool = False) -> tuple[Array, Array, Array]:
    """Return U, s and V (not its transpose). A non-finite A, on which LAPACK may hang, gives NaN.

    LAPACK's fast method rounds singular values far below the largest up to eps times it. Under
    JAX, `graded` asks for its slower QR iteration, which keeps those that the entries define.
    """
    if A.shape[0] < A.shape[1]:  # LAPACK is faster on the tall orientation
        V, s, U = svd(A.T, full, graded)
        return U, s, V
    xp = namespace(A)
    finite = xp.isfinite(A).all()
    safe = xp.where(finite, A, 0)
    if graded:
        usual = functools.partial(lax.linalg.svd, full_matrices=full)
        by_qr = functools.partial(usual, algorithm=lax.linalg.SvdAlgorithm.QR)
        U, s, Vt = lax.platform_dependent(safe, cpu=by_qr, default=usual)
    else:
        U, s, Vt = xp.linalg.svd(safe, full_matrices=full)
    return U, xp.where(finite, s, np.nan), Vt.T


def eigh(A: Array) -> tuple[Array, Array]:
    """Return the eigenpairs of a symmetric matrix, the largest first. A failure gives NaN."""
    solve: Any = functools.partial(jnp.linalg.eigh, symmetrize_input=False)
    try:
        values, vectors = solve(A) if is_jax(A) else np.linalg.eigh(A)
    except np.linalg.LinAlgError:
        values, vectors = np.nan * A[0], np.nan * A
    return values[::-1], vectors[:, ::-1].copy()


def orthonormalise(A: Array) -> Array:
    """Return an orthonormal basis of the columns of a tall matrix.

    For float32, NumPy gets it several times as fast from the Gram matrix. That magnifies rounding
    where the columns are nearly dependent, so those get float64, or else Householder's method.
    """
    is_quick = not is_jax(A) and A.dtype == np.float32
    for dtype, most_growth in ((np.float32, 4), (np.float64, 1e5)) if is_quick else ():
        with contextlib.suppress(np.linalg.LinAlgError):
            B = A.astype(dtype, copy=False)
            gram = B.T @ B
            inverse = np.linalg.inv(np.linalg.cholesky(gram))
            if abs(inverse * np.sqrt(gram.diagonal())).max() < most_growth:
                return (B @ inverse.T).astype(A.dtype, copy=False)
    return namespace(A).linalg.qr(A)[0]


def select(condition: Array, if_true: T, if_false: T) -> T:
    """Return `where` over two pytrees."""
    where = namespace(condition, if_true, if_false).where
    return cast(T, jax.tree.map(functools.partial(where, condition), if_true, if_false))
