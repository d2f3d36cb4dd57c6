"""Thinning an affinity to each sample's strongest edges."""

import jax.numpy as jnp
from jax import Array, lax

from jaxclar._base.numerics import divide

MOST_NEIGHBOURS = 24


def _strengths(W: Array) -> Array:
    """W without self-loops, in float32: ranking needs no more, and is far faster there."""
    return jnp.where(jnp.eye(len(W), dtype=bool), 0, W).astype(jnp.float32)


def strongest(W: Array) -> Array:
    """The weights of each sample's strongest edges, in descending order."""
    return lax.top_k(_strengths(W), min(MOST_NEIGHBOURS, len(W)))[0]


def thin(W: Array, ranked: Array, neighbours: Array) -> Array:
    """Keep that many edges of each sample, scaled to sum to 1, and symmetrise. 0 keeps W whole.

    `ranked` is `strongest(W)`, which every choice of `neighbours` can share.
    """
    strengths = _strengths(W)
    least = ranked[:, jnp.clip(neighbours, 1, ranked.shape[1]) - 1]
    kept = jnp.where((strengths >= least[:, None]) & (strengths > 0), W, 0)
    half = kept * divide(1.0, kept.sum(axis=1))[:, None]
    return jnp.where(neighbours > 0, half + half.T, W)
