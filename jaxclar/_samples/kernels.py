"""Features whose inner products are a kernel's.

With the Frobenius norm the solver sees only X'X, so any such features can stand in for the data.
They come from the kernel's eigenvectors on some anchor samples (Nystrom's method), which is exact
when every sample is an anchor.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxclar._arrays import draws, loops
from jaxclar._arrays.backend import Array, is_jax, namespace, stop_gradient
from jaxclar._arrays.numerics import divide, eigh, epsilon, inverse_root, root, squares, with_slope
from jaxclar._penalties.base import Penalty
from jaxclar._runtime import host
from jaxclar._validation import checks

Kernel: TypeAlias = str | Callable[[Array, Array], Array]

MOST_ANCHORS = 2048
_WIDTH_SAMPLES = 512  # whose distances set the width of "rbf"
_HEIGHT = 2  # median distances, from which the samples look nearly flat
_BLOCK = 8192  # samples at a time


class KernelMap(NamedTuple):
    """What gives any sample its features."""

    centre: Array  # (m,); with `scale`, it standardises the data for "rbf"
    scale: Array  # (m,)
    anchors: Array  # (m, a), standardised; for a precomputed kernel, their indices
    projection: Array  # (a, a), which takes the kernel's values at the anchors to the features


def check_kernel(kernel: Any, norm: Penalty, X: Any, **others: Any) -> Kernel | None:
    """Refuse a kernel that is not offered, alone or with any of the `others` that is true."""
    if kernel is None:
        return None
    if not callable(kernel):
        checks.choice("kernel", kernel, ("rbf", "precomputed"), ", or a function kernel(A, B)")
    if not norm._is_quadratic:
        raise ValueError(f"a kernel needs norm='fro', since it has no features for {norm}")
    if name := next(filter(others.get, others), None):
        raise ValueError(f"a kernel cannot be combined with {name}, which acts on the features")
    if kernel == "precomputed" and X.shape[0] != X.shape[1]:
        raise ValueError(f"a precomputed kernel must be square, got shape {X.shape}")
    return kernel


def _squared_distances(A: Array, B: Array) -> Array:
    return namespace(A, B).maximum(squares(A, 0)[:, None] - 2 * A.T @ B + squares(B, 0)[None, :], 0)


def _standardise(X: Array, mask: Array) -> tuple[Array, Array]:
    """Return the features' means, and factors that also make the median squared distance 1."""
    xp, weights = namespace(X), divide(mask, mask.sum()).astype(X.dtype)
    centre = X @ weights
    spread = (X - centre[:, None]) ** 2 @ weights
    scale = inverse_root(spread * (spread > (16 * epsilon(X) * centre) ** 2))
    index = draws.subset(mask, _WIDTH_SAMPLES)
    some = (X[:, index] - centre[:, None]) * scale[:, None]
    distances = _squared_distances(some, some)
    counted = mask[index][:, None] & mask[index][None, :] & (distances > 1e-5)
    middle = xp.sort(xp.where(counted, distances, np.inf).ravel())[counted.sum() // 2]
    return centre, scale * inverse_root(middle)


def standardised_rows(X: Array, like: Array = None, mask: Array = None) -> Array:
    """Return rows whose cosines rank neighbours as "rbf" does. The samples `like` set the scale."""
    like = X if like is None else like
    centre, scale = _standardise(like, np.ones(like.shape[1], bool) if mask is None else mask)
    xp = namespace(X, like)
    return xp.vstack([(X - centre[:, None]) * scale[:, None], xp.full_like(X[:1], _HEIGHT)]).T


def flat_rows(points: np.ndarray) -> np.ndarray:
    """Return rows whose cosines rank neighbours as the distances between these rows do."""
    centred = points - points.mean(axis=0)
    height = _HEIGHT * np.sqrt(2 * squares(centred, 1).mean())
    return np.c_[centred, np.full(len(points), height)]


def _at_anchors(kernel: Kernel, found: KernelMap, X: Array) -> Array:
    """Return the kernel between the anchors and the columns of X."""
    if kernel == "precomputed":
        return X[found.anchors]
    if not callable(kernel):
        X = (X - found.centre[:, None]) * found.scale[:, None]
        return namespace(X).exp(-_squared_distances(found.anchors, X))
    K, shape = host.fetch(kernel(found.anchors, X)), (found.anchors.shape[1], X.shape[1])
    if np.shape(K) != shape:
        wanted = f"a value for each pair of samples, {shape}"
        raise ValueError(f"kernel(A, B) must give {wanted}, got {np.shape(K)}")
    return K.astype(X.dtype)


def _require_columns(kernel: Callable[[Array, Array], Array], X: Array) -> None:
    """Refuse a function of rows, which on a square X would give a matrix of the right shape."""
    try:
        shape = np.shape(kernel(X[:, :1], X[:, [0, -1]]))
    except (ValueError, TypeError, IndexError) as error:
        shape = f"{type(error).__name__}: {error}"  # type: ignore[assignment]
    if shape != (1, 2):
        raise ValueError(
            "kernel(A, B) must give a value for each pair of samples, and under jit be in "
            "jax.numpy. The samples are columns, except in CLAR, so wrap one of scikit-learn's as "
            f"lambda A, B: kernel(A.T, B.T). For 1 and 2 samples it gave {shape}"
        )


def _is_kernel(K: Array, values: Array) -> Array:
    """Return whether K is symmetric and semidefinite. If it is concrete and not so, raise."""
    difference = abs(K - K.T).max()
    is_symmetric, is_semidefinite = (
        difference <= 1e-4 * abs(K).max(),
        values[-1] >= -1e-3 * abs(values[0]),
    )
    if is_jax(K):
        return is_symmetric & is_semidefinite
    if not np.isfinite(K).all():
        raise ValueError("the kernel has values that are not finite")
    if not is_symmetric:
        fault = f"k(x, y) and k(y, x) differ by up to {difference:.3g}"
        raise ValueError(f"the kernel is not symmetric: {fault}")
    if not is_semidefinite:
        raise ValueError(
            f"the kernel is not positive semidefinite: its eigenvalues run from {values[-1]:.3g} "
            f"to {values[0]:.3g}. A matrix of distances is no kernel"
        )
    return np.True_


def features(kernel: Kernel, found: KernelMap, X: Array) -> Array:
    """Return the features of the columns of X. Precomputed columns run over the fitted samples."""

    def rows(some: Array) -> Array:
        return (found.projection @ _at_anchors(kernel, found, some)).T

    return loops.by_blocks(rows, X, _BLOCK, axis=1).T


def fit_features(
    X: Array, mask: Array, *, kernel: Kernel, anchors: int = MOST_ANCHORS
) -> tuple[Array, KernelMap]:
    """Return the features by at most so many anchors, and their map. Padding must be zero.

    Under a trace, what is no kernel gets features that are NaN.
    """
    if callable(kernel):
        _require_columns(kernel, X)
    xp, index = namespace(X), draws.subset(mask, anchors)
    zero = xp.zeros_like(X[:, 0])
    centre, scale = _standardise(X, mask) if kernel == "rbf" else (zero, zero + 1)
    chosen = index if kernel == "precomputed" else (X[:, index] - centre[:, None]) * scale[:, None]
    found, real = KernelMap(centre, scale, chosen, None), mask[index]
    K = xp.where(real[:, None] & real[None, :], _at_anchors(kernel, found, X[:, index]), 0)
    t, Q = eigh(stop_gradient(K + K.T) / 2)
    t = xp.where(kernel == "rbf" or _is_kernel(K, t), t * (t > 16 * epsilon(t) * t[0]), np.nan)
    found = found._replace(projection=(Q * inverse_root(t)[None, :] * real[:, None]).T)
    if len(index) < len(mask):
        return xp.where(mask[None, :], features(kernel, found, X), 0), found
    exact = (Q * root(t)[None, :] * real[:, None]).T
    if is_jax(K):  # this has the derivative that the kernel has, and needs none of eigenvectors
        rows = found.projection @ K
        kept = (Q * (t > 0)[None, :]) @ Q.T
        exact = with_slope(exact, rows - rows @ kept / 2)
    return exact, found
