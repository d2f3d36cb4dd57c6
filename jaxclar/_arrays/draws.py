"""Random numbers that are the same under NumPy and JAX, and that padding does not change."""

import functools

import numpy as np

from jaxclar._arrays.backend import Array, namespace, top_k

_PERIOD, _STRIDE = 65_521, 4_099  # both are prime, so no two columns are equal


@functools.cache
def _table() -> np.ndarray:
    return np.random.default_rng(0).standard_normal(_PERIOD, np.float32)


def seed_of(words: Array) -> Array:
    """Return the seed for `normal` that the data of a JAX key stand for."""
    return ((words[0] % _PERIOD) * 251 + (words[-1] % _PERIOD) * 7_919).astype(np.int32) % _PERIOD


def normal(mask: Array, width: int, seed: Array = 0) -> Array:
    """Return `width` standard normal numbers for each true entry of `mask`, and else zeros.

    They are read from one table, which a traced program holds as a small constant. A row depends
    only on how many true entries come before it.
    """
    xp = namespace(mask, seed)
    rows, columns = xp.cumsum(mask, dtype=np.int32) + seed, np.arange(width) * _STRIDE % _PERIOD
    index = rows[:, None] + columns[None, :].astype(np.int32)
    return xp.asarray(_table())[index % _PERIOD] * mask[:, None]


def subset(mask: Array, size: int) -> Array:
    """Return a fixed draw of `size` indices in ascending order. It prefers those true in `mask`."""
    xp = namespace(mask)
    return xp.sort(top_k(xp.where(mask, normal(mask, 1)[:, 0], -np.inf), min(size, len(mask))))


def hashed_uniform(index: Array, width: int, dtype: np.dtype | type) -> Array:
    """Return `width` fixed numbers in (-1, 1) for each integer in `index`.

    These exact numbers decide results that every release must repeat: the solver's iterates, the
    entries that a fill holds out, and the predictions of a saved model. All else uses `normal`.
    """
    h = index.astype(np.uint32)[:, None] * np.uint32(0x9E3779B1)
    h = h + np.arange(1, width + 1, dtype=np.uint32)[None, :] * np.uint32(0x7FEB352D)
    for factor in (0x85EBCA6B, 0xC2B2AE35):
        h = (h ^ (h >> 15)) * np.uint32(factor)
    return ((h ^ (h >> 16)) >> 8).astype(dtype) / 2**23 - 1
