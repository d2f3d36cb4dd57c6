"""Other ways to look at unit samples. A view takes the data and returns data of the same shape."""

import jax.numpy as jnp
from jax import Array

from jaxclar._base import data
from jaxclar._base.data import Data
from jaxclar._base.numerics import divide, inverse_root, root


def _with_lengths_of(X: Data, view: Data) -> Data:
    return data.scale_columns(view, divide(data.lengths(X), data.lengths(view)))


def feature_weights(X: Data) -> Array:
    """One over the square root of each feature's length."""
    energy = data.energies(X, 1)
    floor = 0.05 * divide(energy.sum(), jnp.sum(energy > 0, dtype=energy.dtype))  # for rare ones
    return inverse_root(root(energy + floor))


def balanced(X: Data) -> Data:
    """With the `feature_weights`. This is linear, so it keeps subspaces."""
    return _with_lengths_of(X, data.scale_rows(X, feature_weights(X)))


def signed_roots(X: Data) -> Data:
    """The signed square root of each entry, which steadies counts and softens shadows."""
    return _with_lengths_of(X, data.entrywise(X, lambda x: jnp.sign(x) * jnp.sqrt(jnp.abs(x))))


def rooted(X: Data) -> Data:
    """The `signed_roots`, `balanced`."""
    return balanced(signed_roots(X))
