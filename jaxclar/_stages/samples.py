"""The first stage: screen the data, transform them, and find the copies among them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclar._base import checks, data, loops
from jaxclar._base.data import Data
from jaxclar._base.factors import Basis
from jaxclar._base.numerics import divide, length
from jaxclar._stages.copies import originals
from jaxclar._status import Status

_CHANCE = 3  # so many samples of a thin subspace may nearly meet by chance
_MEDIAN_STEPS = 8


class Lift(NamedTuple):
    """How affine subspaces become linear ones: subtract `centre`, and add a row of `height`."""

    centre: Array | None  # (m,)
    height: Array


class Samples(NamedTuple):
    """The samples as the solver sees them."""

    X: Data
    mask: Array
    status: Array
    lift: Lift
    scales: Array  # what each column was divided by
    lengths: Array  # of the columns of X
    original: Array  # the sample that stands for each in the graph, or -1 for none
    active: Array  # whether each stands for itself
    # How many samples the basis is of; more than these, if they are landmarks.
    count: Array  # type: ignore[assignment]
    basis: Basis | None = None


def _find_lift(X: Array, mask: Array) -> Lift:
    """The geometric median, and the geometric mean of the distances from it.

    Both follow a shift or a scaling of the data, and a few huge samples move neither.
    """

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        centre, weights = carry  # Weiszfeld's iteration, from the mean
        centre += divide((X - centre[:, None]) @ weights, weights.sum())
        return centre, jnp.where(mask, divide(1.0, length(X - centre[:, None], axis=0)), 0)

    first = jnp.zeros(len(X), X.dtype), mask.astype(X.dtype)
    centre, nearness = loops.fori_loop(0, _MEDIAN_STEPS, step, first)
    logs = jnp.log(jnp.where(nearness > 0, nearness, 1))
    return Lift(centre, jnp.exp(-divide(logs.sum(), jnp.sum(nearness > 0, dtype=X.dtype))))


def transform(X: Data, mask: Array, lift: Lift, affine: bool, unit: bool) -> tuple[Data, Array]:
    """X with a constant row and unit columns, as asked for, and what each column was divided by."""
    if affine:
        assert isinstance(X, Array)
        X = X if lift.centre is None else jnp.where(mask[None, :], X - lift.centre[:, None], 0)
        X = jnp.vstack([X, jnp.where(mask, lift.height, 0)])
    return data.unit_columns(X) if unit else (X, jnp.ones(X.shape[1], X.dtype))


def prepare(X: Data, mask: Array, *, affine: bool, unit: bool, find_copies: bool = True) -> Samples:
    """With `unit`, as the automatic rule wants them. Without it, as in the paper."""
    lift = Lift(None, jnp.ones((), X.dtype))
    if isinstance(X, Array):
        X, status = checks.screen(lax.stop_gradient(X), mask)
        lift = _find_lift(X, mask) if affine and unit else lift
    else:  # sparse data come from SciPy, and so have been checked
        X, status = X.scale_columns(mask.astype(X.dtype)), jnp.int32(Status.MAX_ITER)
    X, scales = transform(X, mask, lift, affine, unit)
    original = jnp.where(mask, lax.iota(jnp.int32, len(mask)), -1)
    count = mask.sum(dtype=jnp.int32)
    samples = Samples(X, mask, status, lift, scales, data.lengths(X), original, mask, count)
    return _without_copies(samples) if unit and find_copies else samples


def _without_copies(samples: Samples) -> Samples:
    """Copies get no edges, and a crowd of them shares one sample's weight in the basis."""
    original = originals(samples.X, samples.scales, samples.mask & (samples.scales > 0))
    copies = (
        jnp.zeros_like(samples.scales).at[original].add((original >= 0).astype(samples.X.dtype))
    )
    weights = lax.rsqrt(jnp.where(copies > _CHANCE, copies, 1))[original]
    return samples._replace(
        X=data.scale_columns(samples.X, weights),
        lengths=samples.lengths * weights,
        original=original,
        active=original == lax.iota(jnp.int32, len(original)),
    )


def subset(samples: Samples, index: Array, *, unit: bool) -> Samples:
    """Some of the samples. They keep the basis of all, if there is one."""
    mask, basis = samples.mask[index], samples.basis
    if basis is not None:
        basis = basis._replace(
            V=basis.V[index], tail=None if basis.tail is None else basis.tail[index]
        )
    few = samples._replace(
        X=data.take_columns(samples.X, index),
        mask=mask,
        scales=samples.scales[index],
        lengths=samples.lengths[index],
        original=jnp.where(mask, lax.iota(jnp.int32, len(mask)), -1),
        active=mask,
        count=mask.sum(dtype=jnp.int32) if basis is None else samples.count,
        basis=basis,
    )
    return _without_copies(few) if unit else few
