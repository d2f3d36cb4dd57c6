"""Evidence that singles out one number of clusters, from the spectra of some graphs.

A graph with k clear clusters has k Laplacian eigenvalues near zero, and then a gap. Gaps are
measured in logarithms.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxclar._base.factors import Spectrum
from jaxclar._base.numerics import divide, draw_indices, root, scramble
from jaxclar._graph.embedding import Rough, embed
from jaxclar._graph.neighbours import Edges
from jaxclar._rule.candidates import Goal

_FLOOR = 1e-3  # smaller eigenvalues count as zero
_LEAST_RANK = 2  # for each cluster; a graph whose Z has less has no say
_CLEAR, _FAINT = 3.0, 0.6
_FEWEST = 5  # samples; a smaller group is a few near-copies, and no cluster
# A faint gap counts only between subspaces that cross and are of similar sizes. The leading
# directions of the data hold less than this share of such clusters' eigenvectors, where they hold
# most of those of groups that simply lie apart, and that may well have clusters inside.
_CROSSING, _SIMILAR = 0.25, 0.75
_STRUCTURED = 0.75  # an eigenvalue below this share of that of Gaussian data shows clusters
_CROWDED = 0.2


class Spectra(NamedTuple):
    """Each field is (graphs, count). Entry k - 1 of a row speaks of k clusters."""

    laplacian: Any
    overlap: Any  # of the first k eigenvectors with the first k directions of the data
    support: Any  # the fewest samples that one of the first k eigenvectors spreads over


class Verdict(NamedTuple):
    """What the spectra say."""

    k: Array  # 0 if they single out none
    is_clear: Array  # whether that rests on a clear gap, or on there being no clusters
    gaps: Array  # (count,), the widest after each k
    crowded: Array  # whether more clusters than the bound allows may lie behind it


def subset(factors: Spectrum, active: Array, *, size: int) -> tuple[Spectrum, Array]:
    """The factors on a fixed random subset of the active samples, and its mask."""
    index = jnp.sort(draw_indices(active, size))
    return factors._replace(V=jnp.take(factors.V, index, axis=-2)), active[index]


def gaussian_twin(factors: Spectrum, active: Array) -> Spectrum:
    """The factors of data with the same mean and covariance, and no clusters."""
    V, where = factors.V.reshape(-1, *factors.V.shape[-2:])[0], active[:, None]
    mean, spread = V.mean(0, where=where, keepdims=True), V.std(0, where=where, keepdims=True)
    normal = ndtri(0.5 + 0.499 * scramble(jnp.cumsum(active) + 1, V.shape[1], V.dtype))
    return factors._replace(V=jnp.broadcast_to(mean + spread * normal, factors.V.shape))


def spectrum(edges: Edges, V: Array, goal: Goal, *, count: int) -> Spectra:
    """Of one graph. V holds the data's leading directions."""
    needed = goal.k + 1
    embedding = embed(edges.graph(), goal.active, count, needed, Rough(goal.seed, needed))
    vectors, V = embedding.vectors, V.reshape(-1, *V.shape[-2:])[0][:, :count].astype(jnp.float32)
    V = jnp.where(goal.active[:, None], V, 0)
    shared = (divide(V, root(jnp.sum(V * V, axis=0, keepdims=True))).T @ vectors) ** 2
    first = jnp.tri(count, dtype=shared.dtype)
    within = jnp.sum((first[:, : len(shared)] @ shared) * first, axis=1)
    overlap = divide(within - 1, jnp.arange(count, dtype=within.dtype))  # the mean is always shared
    support = lax.cummin(divide(1.0, jnp.sum(vectors**4, axis=0)))
    return Spectra(embedding.laplacian, overlap, support)


def decide(spectra: Spectra, ranks: Array, twins: Array, goal: Goal, least: Array) -> Verdict:
    """`ranks` holds each graph's effective rank, and `twins` the places of a graph and its twin."""
    n, most = goal.active.sum(dtype=jnp.int32), goal.k
    ks = lax.iota(jnp.int32, spectra.laplacian.shape[1]) + 1
    tried = (ks >= jnp.maximum(least, 2)) & (ks <= most) & (ks < n)
    gaps = jnp.diff(jnp.log(spectra.laplacian + _FLOOR), axis=1, append=0.0)
    counted = (ranks[:, None] >= _LEAST_RANK * ks[None, :]) & tried[None, :]
    gaps = jnp.where(counted & (spectra.support >= jnp.minimum(_FEWEST, n / ks / 2)[None]), gaps, 0)

    clear = jnp.where(gaps.max(axis=0) >= _CLEAR, ks, 0).max()  # an earlier one only groups them
    crossing = (spectra.overlap < _CROSSING) & (spectra.support * ks[None, :] >= _SIMILAR * n)
    faint = jnp.where(crossing, gaps, 0).max(axis=0)
    faint = jnp.where(faint.max() >= _FAINT, lax.argmax(faint, 0, jnp.int32) + 1, 0)
    real, twin = spectra.laplacian[twins] + 5 * _FLOOR
    is_gaussian = ~((real < _STRUCTURED * twin) & (ks <= jnp.minimum(most + 1, n - 1))).any()

    # Many separate groups give many eigenvalues that are all small, and all alike.
    after = spectra.laplacian[:, jnp.minimum(most, len(ks) - 1)]
    is_flat = (after < _CROWDED) & (after < 3 * spectra.laplacian[:, 1] + 10 * _FLOOR)
    crowded = (clear == 0) & ~is_gaussian & (most < n) & is_flat[ranks.argmax()]
    k = jnp.where(clear > 0, clear, jnp.where(is_gaussian, least, jnp.where(crowded, 0, faint)))
    return Verdict(k, (clear > 0) | is_gaussian, gaps.max(axis=0), crowded)
