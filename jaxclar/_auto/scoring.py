"""Judging candidate partitions without labels. docs/automatic.md gives the reasoning."""

import jax.numpy as jnp
from jax import Array, lax

from jaxclar._auto.path import frobenius_lam
from jaxclar._base.numerics import divide, epsilon, unit_rows
from jaxclar._graph.kmeans import members
from jaxclar._stages.representation import Samples

_MOST_COMPONENTS = 96  # principal components that a coding length looks at
# Effective ranks for each cluster: what lies beyond them counts as noise.
_RAW_RANK, _WHITE_RANK = 3, 6
_TRUSTED_NOISE = 1e-3  # the share of noise at which a raw nat weighs as much as a unit of blur
_WHITE_WEIGHT = 5


def _coding_lengths(points: Array, labels: Array, precision: Array, max_k: int) -> Array:
    """For each row of labels, the extra nats a point takes under one Gaussian for each cluster.

    Each Gaussian has its cluster's scatter plus noise of variance 1 / precision.
    """
    n = jnp.sum(labels[0] >= 0, dtype=points.dtype)

    def cluster_length(member: Array) -> Array:
        size = member.sum()
        scatter = (points * member[:, None]).T @ points * divide(precision, size)
        guard = 1 + 16 * epsilon(points) * jnp.diag(scatter)
        half_logdet = jnp.log(jnp.diag(jnp.linalg.cholesky(scatter + jnp.diag(guard)))).sum()
        return size / n * (half_logdet - jnp.log(jnp.maximum(size, 1) / n))

    lengths = lax.map(
        lambda row: lax.map(cluster_length, members(row, max_k, n.dtype)).sum(), labels
    )
    return jnp.where(jnp.isfinite(lengths).all(), lengths - lengths.min(), 0)


def best_candidate(samples: Samples, labels: Array, blur: Array, k: Array, max_k: int) -> Array:
    """The row of labels with the shortest description, among the half with the least blur."""
    (_, s, V), t, clusters = samples.basis, samples.basis.t, k.astype(blur.dtype)
    width = min(len(s), max(16, 8 * max_k), _MOST_COMPONENTS)
    used = jnp.arange(width) < jnp.maximum(16, 8 * k)
    raw = V[:, :width] * jnp.where(used, s[:width], 0)[None, :]

    # The raw coordinates are the sharper judge, but only as far as the data are free of noise.
    precision = frobenius_lam(s, _RAW_RANK * clusters) * samples.n.astype(s.dtype)
    noise = divide(jnp.where(jnp.arange(len(t)) >= _RAW_RANK * k, t, 0).sum(), t.sum())
    trust = _TRUSTED_NOISE / jnp.maximum(noise, 1e-6)
    score = blur + trust * _coding_lengths(raw, labels, precision, max_k)

    # Whitening keeps a strong factor that all clusters share, such as lighting, from deciding.
    rank = _WHITE_RANK * clusters
    white = unit_rows(raw * lax.rsqrt(1 + frobenius_lam(s, rank) * t[:width])[None, :])
    score += _WHITE_WEIGHT * _coding_lengths(white, labels, 4 * rank, max_k)
    return jnp.where(blur <= jnp.median(blur), score, jnp.inf).argmin()
