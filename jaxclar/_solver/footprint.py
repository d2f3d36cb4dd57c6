"""How much memory a solve and its gradient need."""

from typing import Any

import numpy as np

from jaxclar._arrays import loops

_MOST_STORED = 2.1e9  # bytes that a gradient may spend to spare itself a second forward pass


def solve_bytes(shape: tuple[int, ...], dtype: Any, diagonal: bool, terms: int = 0) -> int:
    """Estimate the peak memory of one solve, with so many terms on Z."""
    m, n = shape
    square, oblong = (2, 6) if diagonal else (20 + 6 * terms, 10)
    return (square * n * n + oblong * m * n) * np.dtype(dtype).itemsize


def _round_bytes(shape: tuple[int, ...], dtype: Any, rough: Any) -> tuple[int, int]:
    """Return the bytes that an iteration hands on, and those that its backward pass needs.

    `rough` is the type of the derivative's products by the data.
    """
    (m, n), item, small = shape, np.dtype(dtype).itemsize, np.dtype(rough).itemsize
    carried = 3 * n * n * item + m * n * (item + small)
    return carried, (2 * n + min(m, n)) * n * item + (2 * n + m) * n * small


def gradient_block(shape: tuple[int, ...], dtype: Any, rough: Any, max_iter: int) -> int:
    """Return how many iterations a backward pass recomputes at once; 1 is the fastest."""
    whole = max_iter * _round_bytes(shape, dtype, rough)[1]
    return 1 if whole <= _MOST_STORED else loops.block_size(max_iter)


def gradient_bytes(
    shape: tuple[int, ...], dtype: Any, rough: Any, max_iter: int, diagonal: bool
) -> int:
    """Estimate the peak memory of a gradient."""
    (m, n), item = shape, np.dtype(dtype).itemsize
    if diagonal:
        return (4 * n * n + 8 * m * n) * item
    carried, needed = _round_bytes(shape, dtype, rough)
    size = gradient_block(shape, dtype, rough, max_iter)
    rounds = -(-max_iter // size)
    stored = needed * rounds if size == 1 else carried * rounds + (carried + needed) * size
    return stored + (52 * n * n + 30 * m * n) * item
