"""Find the samples that only repeat another. Left alone, they would claim a cluster."""

import jax.numpy as jnp
from jax import Array, lax

from jaxclar._base import loops
from jaxclar._base.numerics import divide, length, scramble

_SKETCH = 16  # random projections that stand in for a sample
_WINDOW = 64  # how many samples, next in the order of one projection, each is compared with
_SHARE = 0.1  # a copy is this much closer to its original than samples are to their nearest
_ROUNDING = 1e-5


def originals(unit: Array, log_lengths: Array, usable: Array) -> Array:
    """For each column, the one that stands for it and its near-copies; -1 where it is not usable.

    Samples on one line are no copies, so the length counts beside the direction.
    """
    (m, n), own = unit.shape, lax.iota(jnp.int32, unit.shape[1])
    turn = scramble(jnp.arange(m), _SKETCH, unit.dtype) * (3 / _SKETCH) ** 0.5
    sketch = jnp.vstack([turn.T @ unit, log_lengths]).astype(jnp.float32)
    order = lax.sort_key_val(jnp.where(usable, sketch[0] + sketch[-1] / 2, jnp.inf), own)[1]
    points, real = sketch[:, order], own < usable.sum(dtype=jnp.int32)
    behind = jnp.pad(points, ((0, 0), (_WINDOW, 0)), constant_values=1e15)

    def compare(shift: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        gap = length(points - lax.dynamic_slice_in_dim(behind, _WINDOW - shift, n, axis=1), axis=0)
        return jnp.minimum(gap, best[0]), jnp.where(gap < best[0], own - shift, best[1])

    gaps, closest = loops.fori_loop(1, _WINDOW + 1, compare, (jnp.full(n, 1e9, jnp.float32), own))
    counted = real & (own > 0)
    # In logarithms, so that neither the copies themselves nor a few wild samples set the scale.
    apart = counted & (gaps > _ROUNDING)
    usual = jnp.exp(divide(jnp.log(jnp.where(apart, gaps, 1)).sum(), apart.sum(dtype=gaps.dtype)))
    mean = divide(
        jnp.where(counted, jnp.minimum(gaps, 100 * usual), 0).sum(), counted.sum(dtype=gaps.dtype)
    )
    parent = jnp.where(counted & (gaps <= jnp.maximum(_SHARE * mean, _ROUNDING)), closest, own)
    root = loops.fori_loop(0, n.bit_length(), lambda _, parent: parent[parent], parent)
    return jnp.zeros_like(own).at[order].set(jnp.where(real, order[root], -1))
