"""Thinning an affinity to each sample's strongest edges, without building it whole."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclar._base import loops
from jaxclar._base.factors import Spectrum
from jaxclar._base.numerics import divide, root
from jaxclar._graph.affinity import inverse_lengths, sharpen
from jaxclar._graph.forms import Sparse

MOST_NEIGHBOURS = 32
_BLOCK = 2**21  # cosines at a time
_GROUP, _WORTH_GROUPS = 16, 4096


class Style(NamedTuple):
    """Which edges a sample keeps, and how it weighs them."""

    count: Array  # type: ignore[assignment]  # 0 for the paper's whole affinity
    flat: Array  # whether the weights are those of `_flat`, in place of the paper's


WHOLE = Style(np.int32(0), np.False_)  # type: ignore[arg-type]


class Neighbours(NamedTuple):
    """The samples with the largest absolute cosines to each sample, nearest first."""

    index: Array  # type: ignore[assignment]  # (most, n)
    cosines: Array  # (most, n); 0 where there is no such sample


def codes(K: Spectrum, active: Array) -> Array:
    """Rows whose products are the cosines of K off its diagonal. Inactive samples get zeros."""
    scale = jnp.where(active, inverse_lengths(K.diagonal()), 0)
    rows = K.V * scale[:, None] * root(K.values - K.null)[None, :]
    return jnp.where(jnp.isfinite(rows), rows, 0)  # a failed solve leaves a graph with no edges


def _largest(strengths: Array, count: int) -> Array:
    """The indices of the largest entries of each row, in descending order."""
    rows, n = strengths.shape
    if n < _WORTH_GROUPS:
        return lax.top_k(strengths, count)[1]
    # The largest entries lie in the groups with the largest maxima, which are far cheaper to find.
    groups = -(-n // _GROUP)
    even = jnp.pad(strengths, ((0, 0), (0, groups * _GROUP - n)), constant_values=-1)
    best = lax.top_k(even.reshape(rows, _GROUP, groups).max(axis=1), count)[1]
    members = (best[:, None, :] + groups * lax.iota(jnp.int32, _GROUP)[None, :, None]).reshape(
        rows, -1
    )
    within = lax.top_k(jnp.take_along_axis(even, members, axis=1), count)[1]
    return jnp.take_along_axis(members, within, axis=1)


def nearest(rows: Array, most: int = MOST_NEIGHBOURS) -> Neighbours:
    """The neighbours of each row of `codes`, found a block of rows at a time."""
    n = len(rows)
    size, most = min(n, max(128, _BLOCK // n)), min(most + 1, n)

    def block(start: Array) -> tuple[Array, Array]:
        cosines = lax.dynamic_slice_in_dim(rows, start, size) @ rows.T
        index = _largest(jnp.abs(cosines).astype(jnp.float32), most)  # ranking needs no more
        return index, jnp.take_along_axis(cosines, index, axis=1)

    index, cosines = (found.T for found in loops.by_blocks(block, n, size))
    if n == 1:
        return Neighbours(index, jnp.zeros_like(cosines))
    # Take each sample out of its own list, where a tie may have left it anywhere.
    passed = jnp.cumsum(index == lax.iota(jnp.int32, n)[None, :], axis=0)[:-1] > 0
    return Neighbours(*(jnp.where(passed, found[1:], found[:-1]) for found in (index, cosines)))


def _flat(cosines: Array, count: Array) -> Array:
    """Weights on the first positive cosines, by how far each exceeds the first one left out.

    They do not depend on how close the samples lie, and the first three are equal, so that a pair
    of near-copies cannot keep all of its weight to itself.
    """
    place = jnp.where(cosines > 0, jnp.cumsum(cosines > 0, axis=0), 0)
    last = jnp.abs(cosines[-1])
    floor = jnp.maximum(jnp.where(place > count, cosines, 0).max(axis=0), last)
    cap = jnp.where((place > 0) & (place <= 3), cosines, 1).min(axis=0)
    excess = jnp.maximum(jnp.minimum(cosines, cap[None, :]) - floor[None, :], 0)
    return jnp.where((place > 0) & (place <= count), excess + 1e-9, 0)


def thin(near: Neighbours, style: Style, phi: float) -> Sparse:
    """Keep each sample's strongest edges, scaled to sum to 1."""
    place = lax.iota(jnp.int32, len(near.index))[:, None]
    sharp = jnp.where(place < style.count, sharpen(near.cosines, phi), 0)
    weights = jnp.where(style.flat, _flat(near.cosines, style.count), sharp)
    weights *= divide(1.0, weights.sum(axis=0))[None, :]
    return Sparse(near.index, weights, jnp.where(weights > 0, place + 1, 0).max())


def whole(rows: Array, phi: float) -> Array:
    """The paper's affinity, (n, n), from `codes`."""
    own = jnp.eye(len(rows), dtype=bool) & (rows != 0).any(axis=1)[:, None]
    return jnp.where(own, 1, sharpen(rows @ rows.T, phi))


def matrix(rows: Array, thinned: Sparse, style: Style, phi: float) -> Array:
    """The graph of a style as an (n, n) matrix."""
    return loops.replace_if(style.count == 0, lambda: whole(rows, phi), thinned.matrix())
