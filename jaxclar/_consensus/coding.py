"""Where the data lie close to a few subspaces, let the subspaces judge.

There a graph of neighbours is the weaker evidence: it cuts a large, thin cluster as readily as it
sets a small one apart. The coding length (Ma, Derksen, Hong and Wright, 2007) is the number of nats
that the samples take under one Gaussian for each cluster, with its scatter plus some noise.
"""

import functools
from typing import Any

import numpy as np
from jax import lax

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array, is_jax, namespace
from jaxclar._arrays.numerics import divide, epsilon
from jaxclar._consensus.partitions import Cuts, segment_count
from jaxclar._graph import merging
from jaxclar._graph.labels import indicator
from jaxclar._samples.prepare import Samples
from jaxclar._solver.path import frobenius_lam, relative_spectrum

SIGNAL_RANK = 2.5  # for each cluster; what lies beyond counts as noise
_MOST_COMPONENTS = 96

Scatter = tuple[Array, Array]  # for each cluster the sum of x x', and how many samples it has


def spectral_gap(s: Array, k: Array, least: float) -> Array:
    """Return how many directions come before the spectrum's steepest fall, or 0 if it is gentle.

    A fall after the first two does not count, since a mean and a trend cause one in most data.
    """
    xp, t, count = namespace(s), relative_spectrum(s), np.arange(len(s)) + 1
    falls = t / xp.maximum(xp.pad(t[1:], (0, 1)), 1e-14)
    reach = xp.minimum(8 * k, (t > 0).sum() // 2)  # nor does the fall at the spectrum's end
    falls = falls * ((count >= 3) & (count <= reach))
    return xp.where(falls.max() >= least, falls.argmax() + 1, 0)


def components(samples: Samples, k: Array, max_k: int) -> Array:
    """Return the principal components of the unit samples, in units of their noise."""
    assert samples.basis is not None
    s, width = samples.basis.s, min(max(16, 8 * max_k), _MOST_COMPONENTS)
    xp = namespace(s)
    signal = xp.minimum(SIGNAL_RANK * k, (relative_spectrum(s) > 0).sum() // 2)
    precision = frobenius_lam(s, 0.0, signal) * samples.total.astype(s.dtype)
    scale = s * precision**0.5 * (np.arange(len(s)) < xp.maximum(16, 8 * k))
    return samples.basis.V[:, :width] * scale[None, :width] * divide(1.0, samples.lengths)[:, None]


def _scatter(points: Array, labels: Array, size: int) -> Scatter:
    def one(cluster: Array) -> Scatter:
        member = labels == cluster
        rows = points * member[:, None] if is_jax(member) else points[member]
        return rows.T @ rows, member.sum(dtype=points.dtype)

    return loops.each(one, namespace(points).arange(size))


def _cholesky(stack: Array) -> Array:
    """Factor a stack. On a CPU JAX takes one at a time, since a batch can deadlock its devices."""
    if is_jax(stack):
        factor = functools.partial(lax.linalg.cholesky, symmetrize_input=False)
        return lax.platform_dependent(stack, cpu=lambda A: lax.map(factor, A), default=factor)
    try:
        return np.linalg.cholesky(stack)
    except np.linalg.LinAlgError:
        return np.nan * stack


def _nats(scatter: Scatter) -> Array:
    """Return the nats of each cluster and of its samples' labels. Only differences have meaning."""
    (sums, sizes), xp = scatter, namespace(scatter)
    identity = np.eye(sums.shape[1], dtype=sums.dtype)[None]
    covariances = sums / xp.maximum(sizes, 1)[:, None, None]
    roots = _cholesky(covariances * (1 + 16 * epsilon(sums) * identity) + identity)
    return sizes * (xp.log(roots.diagonal(0, 1, 2)).sum(axis=1) - xp.log(xp.maximum(sizes, 1)))


def coding_length(points: Array, labels: Array, size: int) -> Array:
    """Return the nats of a sample, which are infinite if rounding has spoilt them."""
    nats = _nats(_scatter(points, labels, size)).sum() / (labels >= 0).sum(dtype=points.dtype)
    return namespace(nats).nan_to_num(nats, nan=np.inf)


def _merge(scatter: Scatter, least: Array) -> Array:
    """Return the levels of `merging.agglomerate`, joining the segments that share a subspace."""

    def gains(state: Any, i: Array) -> Array:
        (sums, sizes), nats = state
        return nats + nats[i] - _nats((sums + sums[i][None], sizes + sizes[i]))

    def join(state: Any, i: Array, j: Array, gain: Array) -> Any:
        (sums, sizes), nats = state
        scatter = merging.join(sums, i, j), merging.join(sizes, i, j)
        return scatter, merging.join(nats, i, j, -gain)

    return merging.agglomerate((scatter, _nats(scatter)), scatter[1] > 0, gains, join, least)


def lengths_by_level(points: Array, segments: Array, size: int, count: int) -> Array:
    """Return the coding length of the segments when they are merged into 0, 1, ... clusters."""
    sums, sizes = scatter = _scatter(points, segments, size)

    def at(clusters: Array) -> Array:
        member = indicator(clusters, count, points.dtype).T
        merged = namespace(sums).tensordot(member, sums, 1), member @ sizes
        return _nats(merged).sum() / sizes.sum()

    return loops.each(at, merging.numbered(_merge(scatter, 1)[:count]))


def shortest_code(points: Array, cuts: Cuts, k: Array, max_k: int, trusted: bool) -> Array:
    """Return the best of the graphs' spectral cuts, and of their segments merged by subspaces.

    The graphs still count, since an edge that is cut costs a nat at each of its ends. Unless they
    are all `trusted`, a cut pays only in the graph that it severs least.
    """
    xp, (ends, weights, degrees) = namespace(points), cuts.edges
    each_has = divide((weights > 0).sum(dtype=np.float32), (degrees > 0).sum(dtype=np.float32))

    def cost(labels: Array) -> Array:
        severed = (weights * (labels[ends] != labels[None, :, None])).sum(axis=(1, 2))
        severed = severed.mean() if trusted else severed.min()
        cut_ends = 4 * each_has * severed  # The weights sum to 1 / 2.
        return coding_length(points, labels, max_k) + cut_ends

    def merged(segments: Array) -> Array:
        parents = _merge(_scatter(points, segments, segment_count(max_k)), k)[k]
        return xp.where(segments >= 0, merging.numbered(parents)[segments], -1)

    candidates = xp.concatenate([cuts.labels, loops.each(merged, cuts.segments)])
    return candidates[loops.each(cost, candidates).argmin()]
