"""Labels for samples that the solver did not see. `predict` and the landmark route share it.

A sample gets a code like a row of the affinity's factor, and the clustered samples vote on it
by the cosines between their codes and its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclar._base import loops
from jaxclar._base.data import Data
from jaxclar._base.factors import Spectrum
from jaxclar._base.numerics import divide, epsilon, length, root, svd
from jaxclar._graph import blocks
from jaxclar._solver.alm import Prox
from jaxclar._solver.proxes.error_norms import NORMS

_BLOCK = 1024  # samples that are coded at a time, so that the rounds stay in the cache
_ROUNDS, _GROWTH = 40, 1.15
_CHECKED = 1024  # voters that choose the kernel
_PROBES = 8  # tiles of voters that an approximate vote asks


class Kernel(NamedTuple):
    """A vote weighs as a power of its cosine. With a high one the few nearest voters decide."""

    power: int
    signed: bool  # whether only positive cosines count
    # Whether a cluster's votes are divided by the root of its size. Without that, a wide kernel
    # gives the samples of small clusters to large ones.
    levelled: bool

    def weigh(self, cosines: Array) -> Array:
        closeness = (jnp.maximum(cosines, 0) if self.signed else cosines) ** 2
        return (closeness * divide(1.0, closeness.max(axis=1))[:, None]) ** (self.power // 2)

    def level(self, ballots: Array) -> Array:
        return divide(ballots, root(ballots.sum(axis=0))[None, :]) if self.levelled else ballots


KERNELS = [
    Kernel(32, signed=False, levelled=False),
    *(Kernel(power, signed, True) for signed in (False, True) for power in (32, 16, 8, 4, 2)),
]


class LinearCoder(NamedTuple):
    """On the diagonal route the factor's rows are linear in the samples."""

    U: Array  # (m, r)
    code_gain: Array  # (r,)


class RobustCoder(NamedTuple):
    """Otherwise a code minimises |c|^2 / 2 + lam |x - D c|, for D = X K^(1/2) = U diag(s) V'."""

    U: Array
    s: Array
    lam: Array
    mu0: Array


class Votes(NamedTuple):
    """The outcome for each sample."""

    labels: Array
    share: Array  # of the votes, for that label
    closest: Array  # the voter that it is closest to


def encode(
    coder: LinearCoder | RobustCoder, X: Data, norm: str | Prox
) -> tuple[Array, Array | None]:
    """The codes of the columns of X, as rows; and for a robust coder the lengths of the errors."""
    if isinstance(coder, LinearCoder):
        return X.T @ (coder.U * coder.code_gain[None, :]), None
    assert isinstance(X, Array)
    prox = norm if callable(norm) else NORMS[norm].prox
    U, s, size = coder.U, coder.s[:, None], min(_BLOCK, X.shape[1])

    def block(start: Array) -> tuple[Array, Array]:
        part = lax.dynamic_slice_in_dim(X, start, size, axis=1)

        def advance(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            _, E, Y, mu = state
            C = s / (s * s + 1 / mu) * (U.T @ (part - E + Y / mu))
            misfit = part - U @ (s * C)
            E = prox(misfit + Y / mu, mu / coder.lam)
            return C, E, Y + mu * (misfit - E), mu * _GROWTH

        zero = jnp.zeros_like(part)
        first: tuple[Array, ...] = (jnp.zeros((len(s), size), X.dtype), zero, zero, coder.mu0)
        C, E, _, _ = loops.fori_loop(0, _ROUNDS, advance, first)
        return C.T, length(E, axis=0)

    return loops.by_blocks(block, X.shape[1], size)


def linear_coder(U: Array, s: Array, values: Array) -> LinearCoder:
    """From the basis, and the eigenvalues of K."""
    return LinearCoder(U, divide(jnp.sqrt(values), jnp.where(s > 16 * epsilon(s) * s[0], s, 0)))


def robust_coder(X: Array, K: Spectrum, lam: Array, norm: str | Prox) -> RobustCoder:
    """From the prepared samples and their solution."""
    U, s, _ = svd(X @ (K.V * jnp.sqrt(K.values)[None, :]))
    # The first threshold, lam / mu0, is the size of a typical entry or column.
    size = NORMS["l1" if callable(norm) else norm].value(X)
    return RobustCoder(U, s, lam, lam * jnp.where(size > 0, divide(size, jnp.sum(X * X)), 1))


def kernel_hits(voters: Array, ballots: Array) -> Array:
    """For each of the `KERNELS`, how many of some voters get their own label from the others."""
    index = jnp.arange(0, len(voters), -(-len(voters) // _CHECKED))

    def agree(cosines: Array) -> Array:
        others = jnp.where(cosines < 1 - 1e-5, cosines, 0)  # neither itself nor a copy
        votes = [kernel.weigh(others) @ kernel.level(ballots) for kernel in KERNELS]
        return jnp.stack(votes, axis=1).argmax(axis=2)

    voted = blocks.every_pair(voters[index], voters, agree)
    return jnp.take_along_axis(ballots[index], voted, axis=1).sum(axis=0)


def vote(
    codes: Array,
    voters: Array,
    ballots: Array,
    cells: blocks.Cells | None = None,
    find_closest: bool = False,
    kernel: Kernel = KERNELS[0],
) -> Votes:
    """Label each code by the `voters`' unit codes, and their (voters, max_k) `ballots`.

    With the `cells` of the voters, only those that are likely to be close are asked.
    """
    ballots = kernel.level(ballots)

    def count(cosines: Array, index: Array | None = None) -> Votes:
        weights = kernel.weigh(cosines)
        votes = weights @ (ballots if index is None else ballots[index])
        closest = lax.argmax(weights if find_closest else weights[:, :1], 1, jnp.int32)
        return Votes(
            lax.argmax(votes, 1, jnp.int32),
            divide(votes.max(axis=1), votes.sum(axis=1)),
            closest if index is None else index[closest],
        )

    if cells is None:
        return blocks.every_pair(codes, voters, count)
    return blocks.likely_pairs(codes, cells, _PROBES, count)
