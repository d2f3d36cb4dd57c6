"""Labels for samples that the solver did not see. `predict` and the landmark route share it.

A sample gets a code like a row of the affinity's factor, and the clustered samples vote on it
by the cosines between their codes and its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclar._base import loops
from jaxclar._base.factors import Spectrum
from jaxclar._base.numerics import divide, epsilon, length, svd, unit_rows
from jaxclar._graph.kmeans import members
from jaxclar._solver.alm import Prox
from jaxclar._solver.proxes import error_norms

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
    first: tuple[Array, ...] = (jnp.zeros((len(s), X.shape[1]), X.dtype), zero, zero, coder.mu0)
    C, E, _, _ = loops.fori_loop(0, _ROUNDS, advance, first)
    return unit_rows(C.T), length(E, axis=0)


def linear_coder(U: Array, s: Array, values: Array, e: Array) -> LinearCoder:
    """From the basis, the eigenvalues of K, and `Representation.E`."""
    return LinearCoder(U, divide(jnp.sqrt(values), jnp.where(s > 16 * epsilon(s) * s[0], s, 0)), e)


def robust_coder(X: Array, K: Spectrum, lam: Array, norm: str | Prox) -> RobustCoder:
    """From the prepared samples and their solution."""
    U, s, _ = svd(X @ (K.V * jnp.sqrt(K.values)[None, :]))
    # The first threshold, lam / mu0, is the size of a typical entry or column.
    size = error_norms.VALUES["l1" if callable(norm) else norm](X)
    return RobustCoder(U, s, lam, lam * jnp.where(size > 0, divide(size, jnp.sum(X * X)), 1))


def make_extension(
    coder: LinearCoder | RobustCoder, X: Array, labels: Array, max_k: int, norm: str | Prox
) -> Extension:
    """Turn prepared samples and their labels into a rule for others. A label of -1 has no vote."""
    return Extension(coder, _encode(coder, X, norm)[0], members(labels, max_k, X.dtype).T)


def extend(extension: Extension, X: Array, norm: str | Prox) -> tuple[Array, Array, Array]:
    """For each column of a prepared X: its label, its outlier score, and its share of votes."""
    size = min(BLOCK, X.shape[1])

    def label(start: Array) -> tuple[Array, Array, Array]:
        block = lax.dynamic_slice_in_dim(X, start, size, axis=1)
        codes, errors = _encode(extension.coder, block, norm)
        closeness = (codes @ extension.codes.T) ** 2
        weights = (closeness * divide(1.0, closeness.max(axis=1))[:, None]) ** _SHARPNESS
        votes = weights @ extension.votes
        share = divide(votes.max(axis=1), votes.sum(axis=1))
        return lax.argmax(votes, 1, jnp.int32), divide(errors, length(block, axis=0)), share

    return loops.by_blocks(label, X.shape[1], size)
