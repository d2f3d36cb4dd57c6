"""How far each label can be trusted, from 0 (no better than chance) to 1."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclar._auto.candidates import Pool
from jaxclar._base import checks
from jaxclar._base.numerics import divide
from jaxclar._graph.kmeans import members
from jaxclar._runtime.compilation import compiled


def _beyond_chance(share: Array, chance: Array) -> Array:
    return jnp.where(chance < 1, divide(share - chance, 1 - chance), 1)


def _own_share(labels: Array, max_k: int) -> Array:
    """The share of the samples that is in each one's cluster."""
    sizes = members(labels, max_k, jnp.float32).sum(axis=1)
    return divide(sizes, sizes.sum())[labels]


def _vote(labels: Array, near: Array, max_k: int) -> Array:
    """How many of the neighbours in `near`, (graphs, voters, n), share each sample's label.

    In a small cluster only the first few neighbours can be expected to.
    """
    size = members(labels, max_k, jnp.int32).sum(axis=1)[labels]
    asked = jnp.arange(near.shape[1])[:, None] < jnp.maximum(size // 3, 2)[None, :]
    voting = (near >= 0) & asked[None]
    same = voting & (labels[near] == labels[None, None, :])
    share = divide(*(a.sum(axis=(0, 1), dtype=jnp.float32) for a in (same, voting)))
    return jnp.clip(_beyond_chance(share, _own_share(labels, max_k)), 0, 1)


def _agreement(labels: Array, others: Array, weights: Array, max_k: int) -> Array:
    """How much of each sample's cluster the `others`, (count, n), keep with it, on average."""
    inside = members(labels, max_k, jnp.float32)

    def kept(other: Array) -> Array:
        overlap = inside @ members(other, max_k, jnp.float32).T
        share = divide(overlap, overlap.sum(axis=1, keepdims=True))[labels, other]
        return _beyond_chance(share, _own_share(other, max_k))

    return jnp.clip(divide(weights @ jax.vmap(kept)(others), weights.sum()), 0, 1)


@compiled("max_k", loops="short")
def confidence(labels: Array, pool: Pool, rivals: Any, max_k: int) -> Array:
    """The pool's agreement with each label, weighted by `rivals`, times its neighbours' vote."""
    n = len(labels)
    agreed = _agreement(labels, pool.labels.reshape(-1, n), rivals.astype(jnp.float32), max_k)
    return jnp.where(labels >= 0, agreed * _vote(labels, pool.near, max_k), 0)


def trust(sure: Array, labels: Array) -> Array:
    """The mean confidence of the samples. On the host where it can be, so nothing compiles."""
    xp: Any = np if checks.is_concrete(sure) and checks.is_concrete(labels) else jnp
    count = xp.maximum(xp.sum(xp.asarray(labels) >= 0, axis=-1), 1).astype(sure.dtype)
    return jax.device_put(xp.asarray(sure).sum(axis=-1) / count)
