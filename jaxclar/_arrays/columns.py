"""What the stages do with the data besides `@` and `.T`. The data are dense, or SciPy's sparse."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array, is_jax, namespace
from jaxclar._arrays.numerics import divide, root, squares

Data: TypeAlias = Any  # (m, n), with samples as columns; if it is sparse, it is held by columns

_LONG_ROW = 2**16
_FEW_NONZERO, _MANY_ENTRIES = 0.04, 2**20  # Then sparse products repay making the matrix.


def is_sparse(value: Any) -> bool:
    """Return whether it is one of SciPy's sparse matrices."""
    return hasattr(value, "tocsc")


def dense(X: Data) -> Array:
    """Return the data as an array."""
    return X.toarray() if is_sparse(X) else X


def sparse_if_mostly_zero(X: Data) -> Data:
    """Return a large array on the host as a sparse matrix, if it is nearly all zeros."""
    values, step = np.asarray(X), max(X.shape[1] // 64, 1)
    if X.size < _MANY_ENTRIES or np.mean(values[:, ::step] != 0) > _FEW_NONZERO:
        return X
    order: Any = "F" if values.flags.f_contiguous else "C"
    entries = values.ravel(order)
    nonzero = np.flatnonzero(entries != 0)  # many times as fast as SciPy's own search
    places = np.unravel_index(nonzero, X.shape, order)
    return sparse.csc_array((entries[nonzero], places), X.shape)


def without_empty_rows(X: Data) -> tuple[Data, np.ndarray | None]:
    """Return sparse data without their unused features, if most are, and flags for the others."""
    is_used = np.zeros(X.shape[0], bool)
    is_used[X.indices] = True
    if not 0 < len(used := np.flatnonzero(is_used)) < X.shape[0] / 2:
        return X, None
    parts = X.data, np.searchsorted(used, X.indices), X.indptr
    return type(X)(parts, (len(used), X.shape[1])), is_used


def _with_entries(X: Data, values: np.ndarray) -> Data:
    return type(X)((values.astype(X.dtype, copy=False), X.indices, X.indptr), X.shape)


def _reduce_columns(combine: Callable[[Array, Array], Array], X: Array) -> Array:
    """Reduce a row at a time, from zero. For one operation XLA would make a second copy of X."""
    return loops.fori_loop(0, len(X), lambda i, found: combine(found, X[i]), 0 * X[0])


def entrywise(X: Data, function: Callable[[Array], Array]) -> Data:
    """Apply a function that takes 0 to 0 to every entry."""
    return _with_entries(X, function(X.data)) if is_sparse(X) else function(X)


def scale_columns(X: Data, weights: Array) -> Data:
    """Return each column times its weight."""
    if is_sparse(X):
        return _with_entries(X, X.data * np.repeat(weights, np.diff(X.indptr)))
    return X * weights[None, :].astype(X.dtype)


def scale_rows(X: Data, weights: Array) -> Data:
    """Return each row times its weight."""
    if is_sparse(X):
        return _with_entries(X, X.data * weights[X.indices])
    return X * weights[:, None].astype(X.dtype)


def energies(X: Data, axis: int = 0) -> Array:
    """Return the sum of the squares in each column, or with axis 1 in each row."""
    if is_sparse(X):
        return np.asarray(entrywise(X, np.square).sum(axis=axis)).ravel()
    if is_jax(X) and axis == 0 and X.shape[1] > _LONG_ROW:
        return _reduce_columns(lambda total, row: total + row * row, X)
    return squares(X, axis)


def lengths(X: Data) -> Array:
    """Return the Euclidean length of each column."""
    return root(energies(X))


def largest_entries(X: Data) -> Array:
    """Return the largest absolute value in each column."""
    xp = namespace(X)
    if is_sparse(X):
        return abs(X).max(axis=0).toarray().ravel()
    if is_jax(X) and X.shape[1] > _LONG_ROW:
        return _reduce_columns(lambda top, row: xp.maximum(top, abs(row)), X)
    return xp.maximum(X.max(axis=0), -X.min(axis=0))


def unit_columns(X: Data) -> tuple[Data, Array]:
    """Return X with columns of length 1, and their lengths before. Zero columns stay zero."""
    top = largest_entries(X)  # dividing by it first keeps tiny columns from underflowing
    top = namespace(top).where(top < np.finfo(top.dtype).tiny, 0, top)
    unit = scale_columns(X, divide(1.0, top))
    over_top = lengths(unit)
    if is_sparse(X):
        return scale_columns(unit, divide(1.0, over_top)), top * over_top
    unit *= divide(1.0, over_top)[None, :]  # in place, to spare a second copy of X
    return unit, top * over_top
