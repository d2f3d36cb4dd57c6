"""The first stages: prepare the data, and take their basis."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclar._base import checks
from jaxclar._base.factors import Basis, decompose, decompose_by_gram
from jaxclar._base.numerics import divide, length
from jaxclar._runtime.compilation import compiled
from jaxclar._stages.copies import originals
from jaxclar._stages.plan import Frame

_RESOLVED = 16  # directions for each cluster that the basis must get right
_CHANCE = 3  # so many samples of a thin subspace may nearly meet by chance


class Samples(NamedTuple):
    """The samples that get a graph: all of them, or the landmarks."""

    X: Array  # as the solver sees them
    mask: Array
    basis: Basis | None  # of the n samples that the solver sees, with V cut to these
    n: Array
    lengths: Array  # of the columns of X
    height: Array  # of the affine row
    status: Array
    original: Array  # the sample that stands for each in the graph, or -1 for none
    active: Array  # whether each stands for itself
    room: Array  # the highest rank that data of this size can have


def affine_height(X: Array, mask: Array, frame: Frame) -> tuple[Array, Array]:
    """A sum and a count whose ratio is the logarithm of the affine row's constant.

    The constant is 1, as in the paper. With unit samples it is their typical length, which a
    geometric mean keeps safe from a few huge ones.
    """
    if not (frame.affine and frame.unit):
        return jnp.zeros((), X.dtype), jnp.zeros((), X.dtype)
    lengths = length(X, axis=0)
    counted = mask & (lengths > 0)
    return jnp.log(jnp.where(counted, lengths, 1)).sum(), counted.sum(dtype=X.dtype)


def transform(
    X: Array, mask: Array, height: Array, affine: bool, unit: bool
) -> tuple[Array, Array]:
    """X with a constant row and unit columns, as asked for, and what each column was divided by."""
    if affine:
        X = jnp.vstack([X, jnp.where(mask, height, 0)])
    if not unit:
        return X, jnp.ones(X.shape[1], X.dtype)
    top = jnp.abs(X).max(axis=0)  # this scaling keeps tiny columns from underflowing in the next
    X = X * divide(1.0, top)[None, :]
    lengths = length(X, axis=0)
    return X * divide(1.0, lengths)[None, :], top * lengths


def collect(
    X: Array, sizes: Array, mask: Array, height: Array, status: Array, k: Array | None, frame: Frame
) -> Samples:
    """`Samples` from the result of `transform`, with a basis fit for k clusters, if k is given.

    The paper's method, with a given lam, keeps every sample in its graph, copies too.
    """
    own, n, basis = lax.iota(jnp.int32, len(mask)), mask.sum(dtype=jnp.int32), None
    original = jnp.where(mask, own, -1)
    if frame.unit:
        original = originals(X, jnp.log(jnp.where(sizes > 0, sizes, 1)), mask & (sizes > 0))
    room = jnp.minimum(jnp.sum(original == own), (X != 0).any(axis=1).sum()).astype(jnp.int32)
    if k is not None and frame.unit:  # a crowd of copies shares one sample's weight
        copies = jnp.zeros(len(mask), X.dtype).at[original].add((original >= 0).astype(X.dtype))
        X /= jnp.sqrt(jnp.where(copies > _CHANCE, copies, 1))[original][None, :]
        basis = decompose_by_gram(X, mask, jnp.minimum(_RESOLVED * k, room))
    elif k is not None and frame.diagonal:
        basis = decompose(X, mask)
    return Samples(
        X, mask, basis, n, length(X, axis=0), height, status, original, original == own, room
    )


@compiled("frame", loops="short")
def prepare(X: Array, mask: Array, k: Array, frame: Frame) -> Samples:
    """Screen and transform the data, and take their basis."""
    X, status = checks.screen(lax.stop_gradient(X), mask)
    height = jnp.exp(divide(*affine_height(X, mask, frame)))
    X, sizes = transform(X, mask, height, frame.affine, frame.unit)
    return collect(X, sizes, mask, height, status, k, frame)
