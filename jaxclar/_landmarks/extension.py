"""Labels for samples that the solver did not see. `predict` and the landmark route share it.

A sample gets a code like a row of the affinity's factor, and the clustered samples vote on it
by the cosines between their codes and its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclar._auto.search import Partition
from jaxclar._base.numerics import divide, epsilon, length, svd, unit_rows
from jaxclar._graph.kmeans import members
from jaxclar._solver.alm import Prox
from jaxclar._solver.proxes import error_norms
from jaxclar._stages.plan import Plan
from jaxclar._stages.representation import Samples

BLOCK = 1024  # samples at a time, so that their cosines stay in the cache
_SHARPNESS = 16  # votes go as cosine^32: the few nearest decide, whatever the clusters' sizes
_ROUNDS, _GROWTH = 40, 1.15


class LinearCoder(NamedTuple):
    """On the diagonal path the factor's rows, and the errors, are linear in the samples."""

    U: Array  # (m, r)
    code_gain: Array  # (r,)
    error_gain: Array  # (r,)


class RobustCoder(NamedTuple):
    """Otherwise a code minimises |c|^2 / 2 + lam |x - D c|, for D = X K^(1/2) = U diag(s) V'."""

    U: Array
    s: Array
    lam: Array
    mu0: Array


class Extension(NamedTuple):
    """All that labelling a new sample needs."""

    coder: LinearCoder | RobustCoder
    codes: Array  # (voters, r), of unit length
    votes: Array  # (voters, max_k), their clusters


def _encode(coder: LinearCoder | RobustCoder, X: Array, norm: str | Prox) -> tuple[Array, Array]:
    """The unit codes of the columns of X, as rows, and the lengths of their errors."""
    if isinstance(coder, LinearCoder):
        rows = X.T @ coder.U
        errors = length(rows * coder.error_gain[None, :], axis=1)
        return unit_rows(rows * coder.code_gain[None, :]), errors

    prox = norm if callable(norm) else error_norms.PROXES[norm]
    U, s = coder.U, coder.s[:, None]

    def advance(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        _, E, Y, mu = state
        C = s / (s * s + 1 / mu) * (U.T @ (X - E + Y / mu))
        misfit = X - U @ (s * C)
        E = prox(misfit + Y / mu, mu / coder.lam)
        return C, E, Y + mu * (misfit - E), mu * _GROWTH

    zero = jnp.zeros_like(X)
    first = (jnp.zeros((len(s), X.shape[1]), X.dtype), zero, zero, coder.mu0)
    C, E, _, _ = lax.fori_loop(0, _ROUNDS, advance, first)
    return unit_rows(C.T), length(E, axis=0)


def make_extension(samples: Samples, found: Partition, plan: Plan) -> Extension:
    """Turn a partition into a rule for other samples."""
    X, representation, norm = samples.X, found.representation, plan.options.norm
    K, lam = representation.K, representation.lam
    coder: LinearCoder | RobustCoder
    if plan.diagonal:
        U, s, _ = samples.basis
        gain = divide(jnp.sqrt(K.values), jnp.where(s > 16 * epsilon(s) * s[0], s, 0))
        coder = LinearCoder(U, gain, representation.E)
    else:
        U, s, _ = svd(X @ (K.V * jnp.sqrt(K.values)[None, :]))
        # The first threshold, lam / mu0, is the size of a typical entry or column.
        size = error_norms.VALUES["l1" if callable(norm) else norm](X)
        coder = RobustCoder(U, s, lam, lam * jnp.where(size > 0, divide(size, jnp.sum(X * X)), 1))
    return Extension(
        coder, _encode(coder, X, norm)[0], members(found.labels, plan.max_k, X.dtype).T
    )


def _by_blocks(function: Callable[[Array], tuple[Array, ...]], X: Array) -> tuple[Array, ...]:
    """Apply a function that gives a row for each column to a block of columns at a time."""
    n = X.shape[1]
    if n <= BLOCK:
        return function(X)

    def fill(i: Array, outputs: tuple[Array, ...]) -> tuple[Array, ...]:
        start = jnp.minimum(i * BLOCK, n - BLOCK)  # the last block overlaps the one before it
        parts = function(lax.dynamic_slice_in_dim(X, start, BLOCK, axis=1))
        pairs = zip(outputs, parts, strict=True)
        return tuple(lax.dynamic_update_slice_in_dim(whole, new, start, 0) for whole, new in pairs)

    shapes = jax.eval_shape(function, X[:, :BLOCK])
    blank = tuple(jnp.zeros((n, *shape.shape[1:]), shape.dtype) for shape in shapes)
    return lax.fori_loop(0, -(-n // BLOCK), fill, blank)


def extend(extension: Extension, X: Array, norm: str | Prox) -> tuple[Array, ...]:
    """The label of each column of a prepared X, and its outlier score."""

    def label(block: Array) -> tuple[Array, Array]:
        codes, errors = _encode(extension.coder, block, norm)
        closeness = (codes @ extension.codes.T) ** 2
        weights = (closeness * divide(1.0, closeness.max(axis=1))[:, None]) ** _SHARPNESS
        labels = lax.argmax(weights @ extension.votes, 1, jnp.int32)
        return labels, divide(errors, length(block, axis=0))

    return _by_blocks(label, X)
