"""The one ladder of shapes. Problems that reach the same rung share their compiled programs."""

from typing import Any, NamedTuple

import jax
import numpy as np


class Grain(NamedTuple):
    """The least steps between rungs. The more a sample costs, the finer they are."""

    features: int
    samples: int


COARSE = Grain(64, 128)  # the diagonal path and the graphs, where compiling is most of the wait
SPECTRAL = Grain(32, 128)  # that path alone, whose SVD grows as the features squared
MEDIUM = Grain(32, 64)  # whatever works on n x n matrices
FINE = Grain(16, 16)  # batches, which spread a compilation over many problems

_MOST_ENTRIES = 2**24  # a larger matrix takes so long that more features would cost too much


def rung(size: int, grain: int) -> int:
    """The next multiple of `grain`, or in large sizes of a step that adds at most an eighth."""
    step = max(grain, 1 << max(size.bit_length() - 4, 0))
    return -(-size // step) * step


def padded_shape(shape: tuple[int, ...], grain: Grain) -> tuple[int, int]:
    """The rung of an (m, n) matrix."""
    m, n = shape
    return m if m * n > _MOST_ENTRIES else rung(m, grain.features), rung(n, grain.samples)


def cluster_bound(k: int) -> int:
    """The static bound under which a number of clusters is traced."""
    return rung(k, 4 if k <= 16 else 8)


def pad(A: Any, shape: tuple[int, ...], fill: Any = 0) -> Any:
    """A with `fill` after the end of each axis. It is done on the host, so nothing compiles."""
    if A.shape == shape:
        return A
    values = np.asarray(A)
    larger = np.full(shape, fill, values.dtype) if fill else np.zeros(shape, values.dtype)
    larger[tuple(map(slice, values.shape))] = values
    return jax.device_put(larger, A.sharding) if getattr(A, "committed", False) else larger


def crop(A: Any, shape: tuple[int, ...]) -> Any:
    """The leading part of the last axes of a JAX array; on the host too, unless A is traced."""
    if A is None or A.shape[A.ndim - len(shape) :] == shape:
        return A
    part: Any = (..., *map(slice, shape))
    if isinstance(A, jax.core.Tracer):
        return A[part]
    return jax.device_put(np.asarray(A)[part], A.sharding if A.committed else None)
