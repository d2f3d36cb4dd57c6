"""The one ladder of shapes. Problems that reach the same rung share their compiled programs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxclar._base.checks import is_on_host


class Grain(NamedTuple):
    """The least steps between rungs, or None to leave that axis alone.

    The more a sample or a feature costs, the finer they are.
    """

    features: int | None
    samples: int


COARSE = Grain(64, 256)  # the diagonal route and the graphs, where compiling is most of the wait
SPECTRAL = Grain(32, 128)  # an SVD or a fill alone, which grows as the shorter side squared
MEDIUM = Grain(32, 64)  # whatever works on n x n matrices
FINE = Grain(16, 16)  # batches, which spread a compilation over many problems
SAMPLES = Grain(None, 128)  # new samples for a fitted model

_LONGEST_STEP = 256  # so many samples take longer to cluster than to compile for
_MOST_ENTRIES = 2**24  # a larger matrix takes so long that more features would cost too much


def rung(size: int, grain: int) -> int:
    """The next multiple of `grain`, or in large sizes of a step that adds at most an eighth."""
    step = max(grain, min(1 << max(size.bit_length() - 4, 0), _LONGEST_STEP))
    return -(-size // step) * step


def padded_shape(shape: tuple[int, ...], grain: Grain) -> tuple[int, int]:
    """The rung of an (m, n) matrix."""
    m, n = shape
    if grain.features and m * n <= _MOST_ENTRIES:
        m = rung(m, grain.features)
    return m, rung(n, grain.samples)


def cluster_bound(k: int) -> int:
    """The static bound under which a number of clusters is traced."""
    return rung(k, 4 if k <= 16 else 8)


def pad(A: Any, shape: tuple[int, ...]) -> Any:
    """A with zeros after the end of each axis. NumPy does it if it can, so nothing compiles."""
    if A.shape == shape:
        return A
    if hasattr(A, "padded"):  # a sparse matrix
        return A.padded(shape)
    if not is_on_host(A):
        return jnp.pad(A, [(0, new - old) for old, new in zip(A.shape, shape, strict=True)])
    values = np.asarray(A)
    larger = np.zeros(shape, values.dtype, "F" if values.flags.fnc else "C")
    larger[tuple(map(slice, values.shape))] = values
    return jax.device_put(larger, A.sharding) if getattr(A, "committed", False) else larger


def crop(A: Any, shape: tuple[int, ...]) -> Any:
    """The leading part of the last axes of a JAX array."""
    if A.shape[A.ndim - len(shape) :] == shape:
        return A
    part: Any = (..., *map(slice, shape))
    if not is_on_host(A):
        return A[part]
    return jax.device_put(np.asarray(A)[part], A.sharding if A.committed else None)
