"""Judging candidate partitions without labels."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclar._auto.candidates import Pool
from jaxclar._auto.path import frobenius_lam
from jaxclar._auto.rule import RULE
from jaxclar._base import loops
from jaxclar._base.numerics import divide, epsilon
from jaxclar._graph.kmeans import members
from jaxclar._runtime.compilation import compiled
from jaxclar._stages.samples import Samples

_NEGLIGIBLE = 0.01  # a weight that is not worth the coding lengths


class Evidence(NamedTuple):
    """What the data themselves say about a partition."""

    points: Array  # (n, width), the principal components of the unit samples
    precision: Array  # of their noise
    weight: Array


@compiled("max_k", loops="short")
def _evidence(
    s: Array, V: Array, lengths: Array, n: Array, room: Array, k: Array, max_k: int
) -> Evidence:
    width, t = min(max(16, 8 * max_k), RULE.most_components), s * s
    used = jnp.arange(len(s))[:width] < jnp.maximum(16, 8 * k)
    points = V[:, :width] * jnp.where(used, s[:width], 0)[None, :] * divide(1.0, lengths)[:, None]
    signal = jnp.minimum(RULE.signal_rank * k, room // 2)
    noise = divide(jnp.where(jnp.arange(len(t)) >= signal, t, 0).sum(), t.sum())
    weight = jnp.maximum(RULE.coding_weight / jnp.maximum(noise, 1e-6) - _NEGLIGIBLE, 0)
    precision = frobenius_lam(s, signal) * n.astype(s.dtype)
    return Evidence(jnp.pad(points, ((0, 0), (0, width - points.shape[1]))), precision, weight)


def evidence(samples: Samples, k: Any, max_k: int) -> Evidence:
    """From the basis of the samples."""
    assert samples.basis is not None
    return _evidence(*samples.basis[1:], samples.lengths, samples.n, samples.room, k, max_k)


def coding_lengths(data: Evidence, labels: Array, k: Array, max_k: int) -> Array:
    """For each row of labels, the nats that a point takes under one Gaussian for each cluster.

    Each Gaussian has its cluster's scatter plus the noise. Only differences mean anything.
    """
    points, n = data.points, jnp.sum(labels[0] >= 0, dtype=data.points.dtype)

    def add(i: Array, lengths: Array) -> Array:
        row, cluster = jnp.divmod(i, k)
        member = (labels[row] == cluster).astype(points.dtype)
        size = member.sum()
        scatter = (points * member[:, None]).T @ points * divide(data.precision, size)
        guard = 1 + 16 * epsilon(points) * jnp.diag(scatter)
        root = lax.linalg.cholesky(scatter + jnp.diag(guard), symmetrize_input=False)
        nats = jnp.log(jnp.diag(root)).sum() - jnp.log(jnp.maximum(size, 1) / n)
        return lengths.at[row].add(size / n * nats)

    count = jnp.where(data.weight > 0, len(labels) * k, 0)
    lengths = loops.fori_loop(0, count, add, jnp.zeros(len(labels), points.dtype))
    return jnp.where(jnp.isfinite(lengths).all(), lengths - lengths.min(), 0)


def terms(pool: Pool, data: Evidence | None, k: Array, max_k: int) -> dict[str, Array]:
    """The weighted parts of the score, each (graphs, 2): the lower, the better.

    A partition is good if

    - its clusters are tight in the graph's k leading eigenvectors (the k-means cost);
    - none of them is tiny (the mean logarithm of their sizes);
    - a gap sets those eigenvectors apart, which speaks for the first cut and against the second;
    - its subspaces describe the data briefly, which counts only as far as they are free of noise.
    """
    labels = pool.labels.reshape(-1, pool.labels.shape[-1])
    n = jnp.maximum(jnp.sum(labels[0] >= 0, dtype=jnp.float32), 1)
    sizes = jax.vmap(lambda row: members(row, max_k, n.dtype).sum(axis=1))(labels)
    sizes, real = sizes.reshape(-1, 2, max_k), (jnp.arange(max_k) < k)[None, None, :]
    uneven = -jnp.mean(jnp.log(sizes * (k.astype(n.dtype) / n) + 1e-3), axis=2, where=real)
    gaps = RULE.gap_weight * jnp.log(pool.gap + 0.02), RULE.doubt_weight * (1 - pool.gap)
    found = {
        "tightness": RULE.cost_weight * pool.spread.sum(axis=2) / n,
        "sizes": RULE.size_weight * uneven,
        "gap": jnp.stack(gaps, axis=1),
    }
    if data is not None:
        lengths = data.weight * coding_lengths(data, labels, k, max_k)
        found["coding"] = lengths.astype(n.dtype).reshape(-1, 2)
    return found


def scores(pool: Pool, data: Evidence | None, k: Array, max_k: int) -> Array:
    """The sum of the `terms`."""
    return functools.reduce(jnp.add, terms(pool, data, k, max_k).values())
