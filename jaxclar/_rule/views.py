"""Other ways to look at unit samples. Each takes the data and returns data of the same shape."""

import jax.numpy as jnp

from jaxclar._base import data
from jaxclar._base.data import Data
from jaxclar._base.numerics import divide, root


def _with_lengths_of(X: Data, view: Data) -> Data:
    return data.scale_columns(view, divide(data.lengths(X), data.lengths(view)))


def balanced(X: Data) -> Data:
    """Each feature over the square root of its length. This is linear, so it keeps subspaces."""
    energy = data.lengths(X, 1) ** 2
    floor = 0.05 * divide(energy.sum(), jnp.sum(energy > 0, dtype=energy.dtype))  # for rare ones
    return _with_lengths_of(X, data.scale_rows(X, divide(1.0, root(root(energy + floor)))))


def rooted(X: Data) -> Data:
    """`balanced` after a signed square root, which steadies counts and softens shadows."""
    roots = data.entrywise(X, lambda x: jnp.sign(x) * jnp.sqrt(jnp.abs(x)))
    return balanced(_with_lengths_of(X, roots))
