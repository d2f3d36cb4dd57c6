"""Data whose clusters are known."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxclar._arrays.numerics import unit_rows
from jaxclar._runtime.compilation import compiled
from jaxclar._validation import checks

_SHARE = checks.Range(0, closed=True, high=1)


def union_of_subspaces(
    key: Array,
    k: int = 3,
    *,
    samples: int = 50,
    features: int = 30,
    dim: int = 4,
    noise: float = 0.0,
    corruption: float = 0.0,
    dtype: Any = float,
) -> tuple[Array, Array]:
    """Return unit-length points on k random subspaces, as the columns of X, and their labels.

    Args:
        key: a JAX key.
        k: the number of subspaces.
        samples: the number of points on each.
        features: the dimension of the whole space.
        dim: the dimension of each subspace.
        noise: the typical length of the Gaussian noise added to each point.
        corruption: the share of entries that get a gross error, uniform in (-1, 1).
        dtype: the precision of X.

    Returns:
        X, (features, k * samples), and the label of each of its columns.

    Raises:
        ValueError: for an argument that is out of range.

    >>> X, labels = union_of_subspaces(jax.random.key(0), 2, samples=5, features=8, dim=2)
    >>> X.shape, labels.tolist()
    ((8, 10), [0, 0, 0, 0, 0, 1, 1, 1, 1, 1])
    """
    sizes = dict(k=k, samples=samples, features=features, dim=dim)
    for name, value in sizes.items():
        checks.count(name, value)
    if dim > features:
        raise ValueError(f"dim must be at most features = {features}, got {dim}")
    dtype = checks.working_dtype(jnp.dtype(dtype))
    level = checks.number("noise", noise, checks.NON_NEGATIVE, dtype)
    share = checks.number("corruption", corruption, _SHARE, dtype)
    X = _draw(checks.random_key(key), level, share, **sizes)
    return X, jnp.repeat(jnp.arange(k, dtype=jnp.int32), samples)


@compiled
def _draw(
    key: Array, noise: Array, share: Array, *, k: int, samples: int, features: int, dim: int
) -> Array:
    keys, dtype, shape = jax.random.split(key, 5), noise.dtype, (features, k * samples)
    bases = jnp.linalg.qr(jax.random.normal(keys[0], (k, features, dim), dtype))[0]
    weights = unit_rows(jax.random.normal(keys[1], (k * samples, dim), dtype))
    X = jnp.einsum("kfd,ksd->fks", bases, weights.reshape(k, samples, dim)).reshape(shape)
    X += noise / features**0.5 * jax.random.normal(keys[2], shape, dtype)
    hit = jax.random.uniform(keys[3], shape, dtype) < share
    return X + jnp.where(hit, jax.random.uniform(keys[4], shape, dtype, -1, 1), 0)
