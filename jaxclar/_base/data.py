"""What the stages may do with the data besides `@` and `.T`, be they dense or sparse."""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxclar._base import loops
from jaxclar._base.numerics import divide, root
from jaxclar._base.sparse import SparseMatrix

Data: TypeAlias = Array | SparseMatrix  # (m, n), with samples as columns

_LONG_ROW = 2**16


def _row_by_row(combine: Callable[[Array, Array], Array], X: Array) -> Array:
    """Reduce the columns, from zero. In one operation a CPU would need a second copy of X."""
    return loops.scan(lambda found, row: (combine(found, row), None), jnp.zeros_like(X[0]), X)[0]


def entrywise(X: Data, function: Callable[[Array], Array]) -> Data:
    """Apply a function that takes 0 to 0 to every entry."""
    return X.map(function) if isinstance(X, SparseMatrix) else function(X)


def scale_columns(X: Data, weights: Array) -> Data:
    """Each column times its weight."""
    return X.scale_columns(weights) if isinstance(X, SparseMatrix) else X * weights[None, :]


def scale_rows(X: Data, weights: Array) -> Data:
    """Each row times its weight."""
    return X.T.scale_columns(weights).T if isinstance(X, SparseMatrix) else X * weights[:, None]


def take_columns(X: Data, index: Array) -> Data:
    """Some columns, which must all differ."""
    return X.take_columns(index) if isinstance(X, SparseMatrix) else X[:, index]


def energies(X: Data, axis: int = 0) -> Array:
    """The sum of the squares in each column, or with axis 1 in each row."""
    if not isinstance(X, SparseMatrix):
        if axis == 0 and X.shape[1] > _LONG_ROW:
            return _row_by_row(lambda total, row: total + row * row, X)
        return jnp.sum(X * X, axis=axis)
    squares = (X if axis else X.T).map(jnp.square)
    return (squares @ jnp.ones((X.shape[axis], 1), X.dtype))[:, 0]


def lengths(X: Data) -> Array:
    """The Euclidean length of each column."""
    return root(energies(X))


def largest_entries(X: Data) -> Array:
    """The largest absolute value in each column."""
    if not isinstance(X, SparseMatrix):
        if X.shape[1] > _LONG_ROW:
            return _row_by_row(lambda top, row: jnp.maximum(top, jnp.abs(row)), X)
        return jnp.abs(X).max(axis=0)
    down = X.by_columns
    return jnp.zeros(X.shape[1], X.dtype).at[down.rows()].max(jnp.abs(down.values))


def unit_columns(X: Data) -> tuple[Data, Array]:
    """X with columns of length 1, and their lengths before. Zero columns stay zero."""
    top = largest_entries(X)  # dividing by it first keeps tiny columns from underflowing
    X = scale_columns(X, divide(1.0, top))
    sizes = lengths(X)
    return scale_columns(X, divide(1.0, sizes)), top * sizes
