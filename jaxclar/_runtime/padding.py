"""Pad the input of a compiled stage, so that problems of nearby shapes share one program.

Inside a user's program nothing is padded.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxclar._runtime import host
from jaxclar._validation.checks import is_on_host

T = TypeVar("T")

# Some arrays of a pytree by their paths, such as "spectrum.V", and what the axes of each run over:
# the m features, the n samples, or r = min(m, n).
Axes = dict[str, str]
_FEW_SAMPLES = 1024  # beyond this, the SVDs of a dense solve are large enough to use threads


class Grain(NamedTuple):
    """The least steps between padded sizes. The more a sample costs, the finer they are."""

    features: int
    samples: int


SPECTRAL = Grain(32, 128)  # an SVD or a fill alone, which grows as the shorter side squared
MEDIUM = Grain(32, 64)  # whatever works on n x n matrices
FINE = Grain(16, 16)  # batches, which spread a compilation over many problems

_LONGEST_STEP = 256  # so many samples take longer to cluster than to compile for
_MOST_ENTRIES = 2**24  # a larger matrix takes so long that more features would cost too much


def round_up(size: int, grain: int) -> int:
    """Return the next multiple of `grain`, or in large sizes of a step of at most an eighth."""
    step = max(grain, min(1 << max(size.bit_length() - 4, 0), _LONGEST_STEP))
    return -(-size // step) * step


def padded_shape(shape: tuple[int, ...], grain: Grain) -> tuple[int, int]:
    """Return the shape to which an (m, n) matrix is padded."""
    m, n = shape
    if m * n <= _MOST_ENTRIES:
        m = round_up(m, grain.features)
    return m, round_up(n, grain.samples)


def _pad(A: Any, shape: tuple[int, ...]) -> Any:
    """Return A with zeros after the end of each axis. NumPy does it, if it can, at once."""
    if A.shape == shape:
        return A
    if not is_on_host(A):
        return jnp.pad(A, [(0, new - old) for old, new in zip(A.shape, shape, strict=True)])
    values = np.asarray(A)
    larger = np.zeros(shape, values.dtype, "F" if values.flags.fnc else "C")
    larger[tuple(map(slice, values.shape))] = values
    return jax.device_put(larger, A.sharding) if getattr(A, "committed", False) else larger


def _crop(A: Any, shape: tuple[int, ...]) -> Any:
    if A.shape[A.ndim - len(shape) :] == shape:
        return A
    part: Any = (..., *map(slice, shape))
    if not is_on_host(A):
        return A[part]
    return jax.device_put(np.asarray(A)[part], A.sharding if A.committed else None)


def _resize(tree: T, axes: Axes, change: Callable[..., Any], m: int, n: int) -> T:
    def visit(path: Any, leaf: Any) -> Any:
        letters = axes.get(jax.tree_util.keystr(path, simple=True, separator="."))
        sizes = {"m": m, "n": n, "r": min(m, n)}
        return change(leaf, tuple(sizes[one] for one in letters)) if letters else leaf

    return jax.tree.map_with_path(visit, tree)


def call(
    stage: Callable[..., T],
    grain: Grain | None,
    padded: Axes,
    cropped: Axes,
    *,
    factorises: bool = False,
    **arguments: Any,
) -> T:
    """Pad some arguments, of which the first is m x n, run a compiled stage, and crop its results.

    No `grain` means no padding. A static `max_k` is rounded up too. `factorises` says that the
    stage decomposes n x n matrices.
    """
    if not host.is_eager(arguments):
        return stage(**arguments)
    m, n = arguments[next(iter(padded))].shape
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    if grain is not None and all(len(A.sharding.device_set) == 1 for A in arrays):
        larger = padded_shape((m, n), grain)
        arguments = _resize(arguments, padded, _pad, *larger)
        if k := arguments.get("max_k"):
            arguments["max_k"] = min(round_up(k, 4 if k <= 16 else 8), larger[1])
    with host.one_blas_thread(not factorises or n <= _FEW_SAMPLES):
        result = host.wait(stage(**arguments))
    return _resize(result, cropped, _crop, m, n)
