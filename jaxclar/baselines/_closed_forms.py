"""Least-squares regression and thresholding, which need only the cosines of the samples."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxclar._arrays.columns import unit_columns
from jaxclar._arrays.numerics import unit_rows
from jaxclar._validation.checks import POSITIVE
from jaxclar.baselines._frame import Affinity, Footprint, Task, baseline


@baseline(Footprint(7, 2, 1), gamma=POSITIVE)
def lsr(task: Task, *, gamma: Any = 10.0, zero_diagonal: bool = False) -> Affinity:
    """LSR (Lu et al., 2012): minimise |Z|_F^2 + gamma |X - XZ|_F^2 for samples of unit length.

    Args:
        gamma: the weight of the fit.
        zero_diagonal: whether no sample may represent itself. Static.

    >>> lsr(jnp.array([[1.0, 2.0, 0.0, 0.0], [0.0, 0.0, 1.0, 3.0]]), 2).labels.tolist()
    [0, 0, 1, 1]
    """
    X = unit_columns(task.X)[0]
    identity = jnp.eye(X.shape[1], dtype=X.dtype)
    inverse = jnp.linalg.inv(identity + gamma * X.T @ X)
    Z = identity - (inverse / inverse.diagonal()[None, :] if zero_diagonal else inverse)
    half = abs(unit_rows(Z.T)) / 2
    return Affinity(half + half.T, Z)


@baseline(Footprint(6, 2))
def tsc(task: Task, *, neighbours: int | None = None) -> Affinity:
    """TSC (Heckel and Bölcskei, 2015): keep the largest absolute cosines, as exp(-2 arccos).

    Args:
        neighbours: how many each sample keeps; by default n / (20 k), and at least 3. Static.

    >>> tsc(jnp.array([[1.0, 2.0, 0.0, 0.0], [0.0, 0.0, 1.0, 3.0]]), 2).labels.tolist()
    [0, 0, 1, 1]
    """
    X, own = unit_columns(task.X)[0], jnp.arange(len(task.mask))[:, None]
    cosines = abs(X.T @ X).at[own, own].set(0)
    count = neighbours or jnp.maximum(3, task.mask.sum() // (20 * task.k))
    most = min(neighbours or max(3, len(own) // 20), len(own))
    ends = lax.top_k(cosines.astype(jnp.float32), most)[1]
    kept = cosines[own, ends] * (jnp.arange(most) < count)[None, :]
    weights = jnp.exp(-2 * jnp.arccos(jnp.minimum(kept, 1))) * (kept > 0)
    half = jnp.zeros_like(cosines).at[own, ends].set(weights)
    return Affinity(half + half.T)
