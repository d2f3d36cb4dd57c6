"""Sparse matrices in JAX, with as much of an array's interface as the stages need."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclar._base import loops


def order_by(keys: Array, bound: int) -> Array:
    """The stable order of integers from 0 to `bound`: a radix sort of each with its place.

    XLA sorts single integers many times as fast as pairs.
    """
    place_bits = max(len(keys) - 1, 1).bit_length()
    places = order = lax.iota(jnp.uint32, len(keys))
    for shift in range(0, bound.bit_length(), 32 - place_bits):
        digits = (keys[order] if shift else keys).astype(jnp.uint32) >> shift
        packed = lax.sort((digits << place_bits) | places, is_stable=False)
        moved = packed & jnp.uint32(2**place_bits - 1)
        order = order[moved] if shift else moved
    return order.astype(jnp.int32)


class Csr(NamedTuple):
    """Compressed sparse rows. Entries beyond the last row's end are padding, and are zero."""

    values: Array
    columns: Array
    starts: Array  # (rows + 1,)

    @classmethod
    def from_scipy(cls, matrix: Any, dtype: Any) -> "Csr":
        """With the entries padded to the next sixteenth or so, so that programs can be shared."""
        matrix = matrix.tocsr()
        step = max(1024, 1 << max(matrix.nnz.bit_length() - 4, 0))
        spare = (0, step - matrix.nnz % step)
        columns, starts = (a.astype(np.int32) for a in (matrix.indices, matrix.indptr))
        values: Any = np.pad(matrix.data[: matrix.nnz].astype(dtype), spare)
        return cls(values, np.pad(columns[: matrix.nnz], spare), starts)  # type: ignore[arg-type]

    @classmethod
    def from_entries(cls, rows: Array, columns: Array, values: Array, count: int) -> "Csr":
        """From entries in any order, for `count` rows. Those at the same place add up."""
        rows = jnp.where(values != 0, rows, count)
        order = order_by(rows, count)
        sizes = jnp.zeros(count + 1, jnp.int32).at[rows + 1].add(1, mode="drop")
        return cls(values[order], columns[order], loops.running_total(sizes))

    def rows(self) -> Array:
        """The row of each entry."""
        ends = jnp.zeros(len(self.values), jnp.int32).at[self.starts[1:-1]].add(1, mode="drop")
        return lax.cumsum(ends)

    def times(self, B: Array) -> Array:
        """The product with a dense matrix."""
        return _times(self._replace(values=self.values.astype(B.dtype)), B)

    def with_rows(self, count: int) -> "Csr":
        """With empty rows at the end."""
        spare = (0, count + 1 - len(self.starts))
        return self._replace(starts=np.pad(self.starts, spare, mode="edge"))  # type: ignore[arg-type]


def _by_gathering(A: Csr, B: Array) -> Array:
    """A few columns of B at a time, since each needs a number for every entry of A."""
    blank, rows = jnp.zeros(len(A.starts) - 1, B.dtype), A.rows()

    def times_column(b: Array) -> Array:
        return blank.at[rows].add(A.values * b[A.columns], indices_are_sorted=True)

    return lax.map(times_column, B.T, batch_size=min(8, B.shape[1])).T


def _by_kernel(A: Csr, B: Array) -> Array:
    from jax.experimental import sparse

    product = sparse.BCSR((A.values, A.columns, A.starts), shape=(len(A.starts) - 1, len(B))) @ B
    return loops.aligner(lambda: (A, B))(product)  # the kernel knows nothing of `shard_map`


def _times(A: Csr, B: Array) -> Array:
    return lax.platform_dependent(A, B, cpu=_by_kernel, default=_by_gathering)


class SparseMatrix(NamedTuple):
    """A matrix that is held by rows and by columns, so that products from either side are fast."""

    by_rows: Csr
    by_columns: Csr

    @classmethod
    def from_scipy(cls, matrix: Any, dtype: Any) -> "SparseMatrix":
        return cls(Csr.from_scipy(matrix, dtype), Csr.from_scipy(matrix.T, dtype))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.by_rows.starts) - 1, len(self.by_columns.starts) - 1

    @property
    def dtype(self) -> Any:
        return self.by_rows.values.dtype

    @property
    def T(self) -> "SparseMatrix":
        return SparseMatrix(self.by_columns, self.by_rows)

    def __matmul__(self, B: Array) -> Array:
        return self.by_rows.times(B)

    def map(self, function: Callable[[Array], Array]) -> "SparseMatrix":
        """Apply a function that takes 0 to 0 to every entry."""
        return SparseMatrix(*(part._replace(values=function(part.values)) for part in self))

    def astype(self, dtype: Any) -> "SparseMatrix":
        return self.map(lambda values: values.astype(dtype))

    def scale_columns(self, weights: Array) -> "SparseMatrix":
        across, down = self.by_rows, self.by_columns
        return SparseMatrix(
            across._replace(values=across.values * weights[across.columns]),
            down._replace(values=down.values * weights[down.rows()]),
        )

    def take_columns(self, index: Array) -> "SparseMatrix":
        """These columns, which must all differ."""
        across, (m, n) = self.by_rows, self.shape
        place = jnp.full(n, -1, jnp.int32).at[index].set(lax.iota(jnp.int32, len(index)))
        rows, columns = across.rows(), jnp.maximum(place[across.columns], 0)
        values = jnp.where(place[across.columns] >= 0, across.values, 0)
        return SparseMatrix(
            Csr.from_entries(rows, columns, values, m),
            Csr.from_entries(columns, rows, values, len(index)),
        )

    def padded(self, shape: tuple[int, ...]) -> "SparseMatrix":
        return SparseMatrix(self.by_rows.with_rows(shape[0]), self.by_columns.with_rows(shape[1]))
