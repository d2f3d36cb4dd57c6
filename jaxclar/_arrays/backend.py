"""The few operations that NumPy and JAX spell differently.

An algorithm asks `namespace` for `xp` and is then written once. An eager call hands it NumPy's
arrays, so nothing compiles. Under a trace it gets JAX's, and becomes part of the caller's program.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Array: TypeAlias = Any  # of NumPy or of JAX


def is_jax(*trees: Any) -> bool:
    """Return whether any of these arrays, or of the arrays in these records, is JAX's."""
    for leaf in jax.tree_util.tree_leaves(trees):
        if type(leaf) is not np.ndarray and isinstance(leaf, jax.Array):
            return True
    return False


def namespace(*trees: Any) -> Any:
    """Return `jax.numpy` if any array is JAX's, and else NumPy."""
    return jnp if is_jax(*trees) else np


def put(A: Array, index: Any, values: Any) -> Array:
    """Return A with `values` at `index`."""
    if is_jax(A, index, values):
        return jnp.asarray(A).at[index].set(jnp.asarray(values, A.dtype))
    A = A.copy()
    A[index] = values
    return A


def segment_sum(values: Array, segments: Array, count: int) -> Array:
    """Return the sum of the values in each of `count` segments. Segment -1 is left out."""
    if is_jax(values, segments):
        return jax.ops.segment_sum(values.ravel(), segments.ravel(), count)
    return np.bincount(segments.ravel() + 1, values.ravel(), count + 1)[1:].astype(values.dtype)


def top_k(A: Array, count: int) -> Array:
    """Return the indices of the `count` largest entries along the last axis, the largest first.

    They are compared in float32. NumPy selects values far faster than indices, so each entry
    carries its index in the 29 low bits that float64 has to spare.
    """
    A = A.astype(np.float32, copy=False)
    if is_jax(A):
        return lax.top_k(A, count)[1]
    most = np.finfo(A.dtype).max
    tagged = np.clip(A, -most, most, out=np.empty(A.shape))
    tagged += 2.0**-1000  # A tagged 0 would be subnormal, which XLA's threads flush to 0.
    tagged.view(np.int64)[...] |= np.arange(A.shape[-1])
    tagged.partition(-count)
    return np.sort(tagged[..., -count:])[..., ::-1].view(np.int64) % 2**29


def true_indices(flags: Array, most: int) -> Array:
    """Return where `flags` is true. A trace needs a fixed shape, so it pads to `most` with -1."""
    if is_jax(flags):
        return jnp.flatnonzero(flags, size=most, fill_value=-1)
    return np.flatnonzero(flags) if flags.any() else np.full(1, -1)


def static(count: Array, bound: int) -> int:
    """Return a count as a shape can use it: itself, or its bound if it is JAX's."""
    return bound if is_jax(count) else int(count)


def stop_gradient(A: Array) -> Array:
    """Return A without its derivative."""
    return lax.stop_gradient(A) if is_jax(A) else A
