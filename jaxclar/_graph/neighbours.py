"""Thin an affinity to each sample's strongest edges, without building it whole."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclar._base import loops
from jaxclar._base.factors import Spectrum
from jaxclar._base.numerics import divide
from jaxclar._base.sparse import Csr
from jaxclar._graph import blocks
from jaxclar._graph.affinity import factor_affinity, factor_rows, sharpen
from jaxclar._graph.forms import SparseGraph

MOST = 17  # neighbours that are found; the last one only sets the scale of tapered weights
_PROBES = 24  # tiles that an approximate search looks at
_LEAST_RECALL = 0.9  # of such a search; below it, all pairs are compared after all
_WORTH_GROUPS = 768


class Style(NamedTuple):
    """Which edges a sample keeps, and how it weighs them."""

    neighbours: Any  # 0 for the paper's whole affinity
    # The paper's affinity joins x and -x, as a subspace does. A signed graph keeps only positive
    # cosines, as suits a cluster that is a cone or a blob.
    signed: Any = np.False_
    tapered: Any = np.False_  # whether the weights fall to 0 at the last edge, or are the paper's


WHOLE = Style(np.int32(0))


class Neighbours(NamedTuple):
    """The samples with the largest cosines to each sample, nearest first."""

    samples: Array  # (most, n)
    cosines: Array  # (most, n); 0 where there is no such sample


class Edges(NamedTuple):
    """W = A + A', where sample i has the weight `weights[j, i]` in A on sample `ends[j, i]`."""

    ends: Array  # (most, n)
    weights: Array  # (most, n)

    def graph(self) -> SparseGraph:
        """W, scaled so that all of its entries sum to 1."""
        own = lax.broadcasted_iota(jnp.int32, self.ends.shape, 1).ravel()
        ends, weights = self.ends.ravel(), divide(self.weights, 2 * self.weights.sum()).ravel()
        rows, columns = jnp.concatenate([own, ends]), jnp.concatenate([ends, own])
        return SparseGraph(
            Csr.from_entries(rows, columns, jnp.tile(weights, 2), self.ends.shape[1])
        )

    def matrix(self) -> Array:
        """W, (n, n)."""
        n = self.weights.shape[1]
        own = jnp.arange(n, dtype=jnp.int32)[None, :]
        A = jnp.zeros((n, n), self.weights.dtype).at[own, self.ends].add(self.weights)
        return A + A.T


def _largest(cosines: Array, strength: Callable[[Array], Array], count: int) -> Array:
    """The indices of the strongest entries of each row, in descending order."""
    rows, n = cosines.shape
    if n < _WORTH_GROUPS:
        return lax.top_k(strength(cosines), count)[1]
    # The strongest entries lie in the groups with the largest maxima, which are cheaper to find.
    size = 8 if n < 4096 else 16
    groups = -(-n // size)
    even = jnp.pad(cosines, ((0, 0), (0, groups * size - n)))
    maxima = functools.reduce(jnp.maximum, map(strength, jnp.split(even, size, axis=1)))
    best = lax.top_k(maxima, count)[1]
    members = best[:, None, :] + groups * lax.iota(jnp.int32, size)[None, :, None]
    members = members.reshape(rows, -1)
    found = strength(jnp.take_along_axis(even, members, axis=1, mode="promise_in_bounds"))
    within = lax.top_k(jnp.where(members < n, found, -1), count)[1]
    return jnp.take_along_axis(members, within, axis=1)


def _recall(found: Array, exact: Array) -> Array:
    """The share of the cosines found that are as large as the least of the true neighbours'."""
    return jnp.mean(jnp.abs(found) >= jnp.abs(exact[:, -1:]) - 1e-6, dtype=jnp.float32)


def nearest(
    rows: Array, signed: Any = False, most: int = MOST, approximate: bool = False
) -> Neighbours:
    """The neighbours of each of the `factor_rows`, by their absolute cosines unless `signed`.

    Signed graphs are built where clusters are unclear, and there a lost neighbour matters. So their
    `approximate` search is checked on some rows: cells cannot divide text, for one.
    """
    n = len(rows)
    most, floor = min(most + 1, n), jnp.where(signed, 0, -2).astype(rows.dtype)

    def best(cosines: Array, index: Array | None = None) -> tuple[Array, Array]:
        # float32 is enough to rank by.
        chosen = _largest(cosines, lambda A: jnp.abs(jnp.maximum(A, floor)).astype("f4"), most)
        found = jnp.maximum(jnp.take_along_axis(cosines, chosen, axis=1), floor)
        return chosen if index is None else index[chosen], found

    if approximate:
        likely = blocks.likely_pairs(rows, blocks.make_cells(rows), _PROBES, best)
        checked = slice(None, None, -(-n // blocks.TILE))
        recall = _recall(likely[1][checked], best(rows[checked] @ rows.T)[1])
        index, cosines = loops.replace_if(
            signed & (recall < _LEAST_RECALL), lambda: blocks.every_pair(rows, rows, best), likely
        )
    else:
        index, cosines = blocks.every_pair(rows, rows, best)
    if n == 1:
        return Neighbours(index.T, jnp.zeros_like(cosines.T))
    # Take each sample out of its own list, where a tie may have left it anywhere.
    is_own = lax.iota(jnp.int32, n)[None, :] == index.T
    place = lax.iota(jnp.int32, most)[:, None]
    passed = place[:-1] >= jnp.where(is_own, place, most).min(axis=0, keepdims=True)
    return Neighbours(*(jnp.where(passed, A.T[1:], A.T[:-1]) for A in (index, cosines)))


def _taper(cosines: Array, count: Array) -> Array:
    """Weights on the first `count` cosines, by how far each exceeds the first one left out.

    They do not depend on how close the samples lie, and the first three are equal, so that a pair
    of near-copies cannot keep all of its weight to itself.
    """
    floor = cosines[jnp.minimum(count, len(cosines) - 1)]
    cap = jnp.where(cosines[:3] > 0, cosines[:3], 1).min(axis=0)
    excess = jnp.maximum(jnp.minimum(cosines, cap[None, :]) - floor[None, :], 0)
    return jnp.where(cosines > 0, excess + 1e-9, 0)


def thin(near: Neighbours, style: Style, phi: float) -> Edges:
    """Keep each sample's strongest edges, scaled to sum to 1."""
    place = lax.iota(jnp.int32, len(near.samples))[:, None]
    tapered = _taper(jnp.abs(near.cosines), style.neighbours)
    weights = jnp.where(style.tapered, tapered, sharpen(near.cosines, phi))
    weights = jnp.where(place < style.neighbours, weights, 0)
    return Edges(near.samples, weights * divide(1.0, weights.sum(axis=0))[None, :])


def thinned_graph(K: Spectrum, active: Array, style: Style, phi: float, approximate: bool) -> Edges:
    """The graph of a style on the active samples, in float32, which is enough to cut it by."""
    rows = factor_rows(K._replace(mask=active)).astype(jnp.float32)
    return thin(nearest(rows, style.signed, approximate=approximate), style, phi)


def affinity_matrix(K: Spectrum, active: Array, style: Style, *, phi: float) -> Array:
    """The graph of a style as an (n, n) matrix. Models of version 0.2 kept up to 32 neighbours."""
    K = K._replace(mask=active)
    thinned = thin(nearest(factor_rows(K), most=32), style, phi).matrix()
    return loops.replace_if(style.neighbours == 0, lambda: factor_affinity(K, phi), thinned)
