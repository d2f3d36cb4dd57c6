"""Find the samples that only repeat another. Left alone, they would claim a cluster."""

import jax.numpy as jnp
from jax import Array, lax

from jaxclar._base import data, loops
from jaxclar._base.data import Data
from jaxclar._base.numerics import divide, epsilon, inverse_root, scramble

_SKETCH = 16  # random projections that stand in for a sample
_WINDOW = 64  # how many samples, next in the order of one projection, each is compared with
_SHARE = 0.1  # a copy is this much closer to its original than samples are to their nearest
_ROUNDING = 1e-5


def _standardised(X: Data, usable: Array) -> Data:
    """Each feature over its spread, so that neither a huge one nor an offset hides the others."""
    energies, share = data.energies(X, 1), divide(1.0, usable.sum(dtype=X.dtype))
    if isinstance(X, Array):
        X = jnp.where(usable[None, :], X - share * X.sum(axis=1, keepdims=True), 0)
    scatter = data.energies(X, 1)
    varies = scatter > (4 * epsilon(scatter)) ** 2 * energies
    weights = inverse_root(scatter * share * varies.sum(dtype=X.dtype))
    return data.scale_rows(X, jnp.where(varies, weights, 0))


def originals(unit: Data, lengths: Array, usable: Array) -> Array:
    """For each column, the one that stands for it and its near-copies; -1 where it is not usable.

    A copy is close in direction, in length, and in every feature for that feature's spread.
    """
    (m, n), own = unit.shape, lax.iota(jnp.int32, unit.shape[1])
    turn = scramble(jnp.arange(m), _SKETCH, unit.dtype) * (3 / _SKETCH) ** 0.5
    raw = data.scale_columns(unit, divide(lengths, lengths.max()))
    by_feature, log_lengths = (
        _standardised(raw, usable).T @ turn,
        jnp.log(jnp.where(usable, lengths, 1)),
    )
    sketch = jnp.vstack([(unit.T @ turn).T, by_feature.T, log_lengths]).astype(jnp.float32)
    position = sketch[0] + sketch[_SKETCH + 1] + sketch[-1] / 2
    order = lax.sort_key_val(jnp.where(usable, position, jnp.inf), own)[1]
    points, real = sketch[:, order], own < usable.sum(dtype=jnp.int32)
    behind = jnp.pad(points, ((0, 0), (_WINDOW, 0)), constant_values=1e15)

    def compare(shift: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        square = data.energies(points - lax.dynamic_slice_in_dim(behind, _WINDOW - shift, n, 1))
        return jnp.minimum(square, best[0]), jnp.where(square < best[0], own - shift, best[1])

    squares, closest = loops.fori_loop(1, _WINDOW + 1, compare, (jnp.full(n, 1e18, "f4"), own))
    gaps, counted = jnp.sqrt(squares), real & (own > 0)
    # In logarithms, so that neither the copies themselves nor a few wild samples set the scale.
    apart = counted & (gaps > _ROUNDING)
    usual = jnp.exp(divide(jnp.log(jnp.where(apart, gaps, 1)).sum(), apart.sum(dtype=gaps.dtype)))
    mean = divide(
        jnp.where(counted, jnp.minimum(gaps, 100 * usual), 0).sum(), counted.sum(dtype=gaps.dtype)
    )
    parent = jnp.where(counted & (gaps <= jnp.maximum(_SHARE * mean, _ROUNDING)), closest, own)
    first = loops.fori_loop(0, n.bit_length(), lambda _, parent: parent[parent], parent)
    return jnp.zeros_like(own).at[order].set(jnp.where(real, order[first], -1))
