"""Where the data lie close to a few subspaces, let the subspaces judge.

There a graph of neighbours is the weaker evidence: it cuts a large, thin cluster as readily as it
sets a small one apart. The coding length (Ma, Derksen, Hong and Wright, 2007) is the number of nats
that the samples take under one Gaussian for each cluster, with its scatter plus some noise.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxclar._base.factors import Basis, Spectrum
from jaxclar._base.numerics import divide, epsilon
from jaxclar._graph import likelihood, merging
from jaxclar._graph.kmeans import members
from jaxclar._rule import whole
from jaxclar._rule.candidates import Goal, Pool, piece_count
from jaxclar._rule.path import frobenius_lam, relative_spectrum

_CLIFF = 4.0  # one singular value is twice the next
_SIGNAL_RANK = 2.5  # for each cluster; what lies beyond counts as noise
_MOST_COMPONENTS = 96

Scatter = tuple[Array, Array]  # for each cluster the sum of x x', and how many samples it has


def cliff(s: Array, k: Array) -> Array:
    """How many directions come before the steepest fall of the spectrum; 0 if it has no cliff.

    A fall after the first two does not count, since a mean and a trend cause one in most data.
    """
    t, count = relative_spectrum(s), lax.iota(jnp.int32, len(s)) + 1
    falls = t / jnp.maximum(jnp.append(t[1:], 0), 1e-14)
    reach = jnp.minimum(8 * k, jnp.sum(t > 0) // 2)  # nor does the fall at the spectrum's end
    falls = jnp.where((count >= 3) & (count <= reach), falls, 0)
    return jnp.where(falls.max() >= _CLIFF, lax.argmax(falls, 0, jnp.int32) + 1, 0)


def components(basis: Basis, lengths: Array, n: Array, k: Array, *, max_k: int) -> Array:
    """The principal components of the unit samples, in units of their noise."""
    s, width = basis.s, min(max(16, 8 * max_k), _MOST_COMPONENTS)
    signal = jnp.minimum(_SIGNAL_RANK * k, jnp.sum(relative_spectrum(s) > 0) // 2)
    precision = frobenius_lam(s, 0.0, signal) * n.astype(s.dtype)
    scale = jnp.where(jnp.arange(len(s)) < jnp.maximum(16, 8 * k), s * jnp.sqrt(precision), 0)
    return basis.V[:, :width] * scale[None, :width] * divide(1.0, lengths)[:, None]


def _scatter(points: Array, labels: Array, size: int) -> Scatter:
    def one(cluster: Array) -> Scatter:
        member = (labels == cluster).astype(points.dtype)
        return (points * member[:, None]).T @ points, member.sum()

    return lax.map(one, lax.iota(jnp.int32, size))


def _nats(scatter: Scatter) -> Array:
    """Of each cluster, with those of its samples' labels. Only differences mean anything."""

    def one(cluster: Scatter) -> Array:
        covariance, size = divide(cluster[0], cluster[1]), cluster[1]
        noise = 1 + 16 * epsilon(covariance) * jnp.diag(covariance)
        root = lax.linalg.cholesky(covariance + jnp.diag(noise), symmetrize_input=False)
        return size * (jnp.log(jnp.diag(root)).sum() - jnp.log(jnp.maximum(size, 1)))

    return lax.map(one, scatter)  # not batched, which can deadlock on several CPU devices


def coding_length(points: Array, labels: Array, size: int) -> Array:
    """The nats of a sample; infinite if rounding has spoilt them."""
    nats = _nats(_scatter(points, labels, size)).sum() / jnp.sum(labels >= 0, dtype=points.dtype)
    return jnp.where(jnp.isfinite(nats), nats, jnp.inf)


def merge(points: Array, pieces: Array, size: int, least: Array | int) -> Array:
    """The levels of `merging.agglomerate`, joining the pieces that share a subspace."""

    def gains(state: Any, i: Array) -> Array:
        (sums, sizes), nats = state
        return nats + nats[i] - _nats((sums + sums[i][None], sizes + sizes[i]))

    def join(state: Any, i: Array, j: Array) -> Any:
        sums, sizes = (merging.add_row(part, i, j) for part in state[0])
        joined = _nats((sums[i][None], sizes[i][None]))
        return (sums, sizes), lax.dynamic_update_index_in_dim(state[1], joined, i, 0)

    scatter = _scatter(points, pieces, size)
    return merging.agglomerate((scatter, _nats(scatter)), scatter[1] > 0, gains, join, least)


def lengths_by_level(points: Array, pieces: Array, size: int, count: int) -> Array:
    """The coding length of the pieces when they are merged into 0, 1, ... clusters."""
    levels, (sums, sizes) = merge(points, pieces, size, 1)[:count], _scatter(points, pieces, size)

    def at(clusters: Array) -> Array:
        member = members(clusters, count, points.dtype)
        return _nats((jnp.tensordot(member, sums, 1), member @ sizes)).sum() / sizes.sum()

    return lax.map(at, levels)


def shortest_code(
    points: Array,
    pool: Pool,
    whole_cut: Array,
    factors: Spectrum,
    goal: Goal,
    *,
    max_k: int,
    phi: float,
) -> Array:
    """The best of the graphs' spectral cuts, their pieces merged by subspaces, and the `whole_cut`.

    The graphs keep a say: an edge that is cut costs a nat at each of its ends. So does a whole
    affinity, by the share of the labels that it leaves unexplained. That favours even sizes, so it
    counts half as much. It is that of the second of the `factors`, since the first one's would
    favour its own cut.
    """
    judge, index = whole.graph_on_draw(factors.at(min(1, len(factors.null) - 1)), goal.active, phi)
    weights = pool.edges.weights * pool.say[:, None, None]
    edges = jnp.sum(weights > 0, dtype=jnp.float32) / (len(weights) * goal.active.sum(dtype="f4"))

    def cost(labels: Array) -> Array:
        cut = jnp.sum(weights, where=labels[pool.edges.ends] != labels[None, None, :])
        unexplained = 1 - likelihood.share_explained(judge, labels[index], max_k)
        price = edges * (2 * divide(cut, weights.sum()) + unexplained)
        return coding_length(points, labels, max_k) + price.astype(points.dtype)

    def merged(pieces: Array) -> Array:
        clusters = merge(points, pieces, piece_count(max_k), goal.k)[goal.k]
        return jnp.where(goal.active, clusters[pieces], -1)

    candidates = jnp.vstack([pool.candidates[:, 0], lax.map(merged, pool.pieces), whole_cut[None]])
    return candidates[lax.map(cost, candidates).argmin()]
