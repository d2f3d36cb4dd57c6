"""Labels for samples that the solver did not see. `predict` and the landmark route share it.

A sample gets a code like a row of the affinity's factor, and the clustered samples vote on it
by the cosines between their codes and its own.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array, namespace
from jaxclar._arrays.columns import Data
from jaxclar._arrays.factors import Spectrum
from jaxclar._arrays.numerics import divide, epsilon, length, root, squares, svd
from jaxclar._graph import cells
from jaxclar._penalties.base import Penalty
from jaxclar._runtime.compilation import compiled, if_large
from jaxclar._solver import admm

_BLOCK = 1024  # samples that are coded at a time, so that the rounds stay in the cache
_ROUNDS, _GROWTH = 40, 1.15
_CHECKED = 1024  # voters that choose the weighting
_PROBES = 6  # tiles of voters that an approximate vote asks
# Smaller weights count as zero. NumPy would take them down to subnormal numbers, on which Intel's
# processors vote seven times as slowly.
_NEGLIGIBLE = 1e-30


class Weighting(NamedTuple):
    """A vote weighs as a power of its cosine. With a high one the few nearest voters decide."""

    power: int
    signed: bool  # whether only positive cosines count
    # Whether a cluster's votes are divided by the root of its size. Without that, a low power
    # gives the samples of small clusters to large ones.
    levelled: bool


WEIGHTINGS = [  # a saved model holds its position in this list
    Weighting(32, signed=False, levelled=False),
    *(Weighting(power, signed, True) for signed in (False, True) for power in (32, 16, 8, 4, 2)),
]


class LinearCoder(NamedTuple):
    """With the Frobenius norm the factor's rows are linear in the samples."""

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


def _weights(cosines: Array, weighting: Weighting) -> Array:
    """Return the cosines, raised to the power after each row's largest has been scaled to 1."""
    weights = (namespace(cosines).maximum(cosines, 0) if weighting.signed else cosines) ** 2
    weights *= divide(1.0, weights.max(axis=1, keepdims=True))
    weights *= weights > _NEGLIGIBLE ** (2 / weighting.power)
    for _ in range(int(math.log2(weighting.power)) - 1):
        weights *= weights
    return weights


def _robust_codes(coder: RobustCoder, X: Array, norm: Penalty) -> tuple[Array, Array]:
    xp, U, s = namespace(X), coder.U, coder.s[:, None]

    def prox(Q: Array, mu: Array) -> Array:
        return xp.asarray(norm._prox(Q, mu / coder.lam))

    def block(part: Array) -> tuple[Array, Array]:
        def ridge(splits: Any) -> tuple[Array, list[Array]]:
            C = s / (s * s + 1 / splits[0].mu) * (U.T @ (part - splits[0].target))
            return C, [part - U @ (s * C)]

        first = xp.zeros((len(s), part.shape[1]), X.dtype), admm.at_zero(part, coder.mu0)
        C, error = admm.with_growing_mu(ridge, prox, *first, _GROWTH, _ROUNDS)
        return C.T, length(error.J, axis=0)

    return loops.by_blocks(block, X, _BLOCK, axis=1)


robust_codes = compiled(
    _robust_codes, lambda coder, X, norm: if_large(coder, X, norm, entries=_ROUNDS * X.size)
)


def encode(coder: LinearCoder | RobustCoder, X: Data, norm: Penalty) -> Array:
    """Return the codes of the columns of X, as rows."""
    if isinstance(coder, LinearCoder):
        return X.T @ (coder.U * coder.code_gain[None, :])
    return robust_codes(coder, X, norm)[0]


def linear_coder(U: Array, s: Array, values: Array) -> LinearCoder:
    """Return the coder for a basis, and the eigenvalues of K."""
    return LinearCoder(U, divide(values**0.5, s * (s > 16 * epsilon(s) * s[0])))


def robust_coder(X: Array, K: Spectrum, lam: Array, norm: Penalty) -> RobustCoder:
    """Return the coder for the prepared samples and their solution."""
    U, s, _ = svd(X @ (K.V * K.values[None, :] ** 0.5))
    # The first threshold, lam / mu0, is the size of a typical entry or column.
    size = length(X, axis=0).sum() if norm._is_columnwise else abs(X).sum()
    return RobustCoder(U, s, lam, lam * namespace(X).where(size > 0, divide(size, squares(X)), 1))


def hits(voters: Array, ballots: Array) -> Array:
    """Count, for each of the `WEIGHTINGS`, the voters in a draw whom the others label rightly."""
    xp, index = namespace(voters), slice(None, None, -(-len(voters) // _CHECKED))

    def agree(cosines: Array) -> Array:
        others = cosines * (cosines < 1 - 1e-5)  # neither the voter itself nor a copy
        levelled = divide(1.0, root(ballots.sum(axis=0)))[None, :]
        votes = [_weights(others, one) @ ballots * levelled**one.levelled for one in WEIGHTINGS]
        return xp.stack(votes, axis=1).argmax(axis=2)

    voted = cells.every_pair(voters[index], voters, agree)
    return xp.take_along_axis(ballots[index], voted, axis=1).sum(axis=0)


def _vote(
    codes: Array,
    voters: Array,
    ballots: Array,
    sorted_voters: cells.Cells | None = None,
    *,
    find_closest: bool = False,
    weighting: Weighting = WEIGHTINGS[0],
) -> Votes:
    """Label each code by the `voters`' unit codes, and their (voters, max_k) `ballots`.

    If the voters have been sorted into cells, only those that are likely to be close are asked.
    """
    if weighting.levelled:
        ballots = divide(ballots, root(ballots.sum(axis=0))[None, :])

    def count(cosines: Array, origin: Array | None = None) -> Votes:
        weights = _weights(cosines, weighting)
        votes = weights @ (ballots if origin is None else ballots[origin])
        closest = (weights if find_closest else weights[:, :1]).argmax(axis=1)
        closest = (closest if origin is None else origin[closest]).astype(np.int32)
        share = divide(votes.max(axis=1), votes.sum(axis=1))
        return Votes(votes.argmax(axis=1).astype(np.int32), share, closest)

    if sorted_voters is None:
        return cells.every_pair(codes, voters, count)
    return cells.likely_pairs(codes, sorted_voters, _PROBES, count)


def _is_large_vote(*arguments: Any) -> bool:
    """Return whether to compile. On a CPU, NumPy asks a few cells of voters as fast as XLA does."""
    codes, voters, _, *sorted_voters = arguments
    pairs = len(codes) * len(voters)
    return if_large(*arguments, entries=0 if any(sorted_voters) else pairs // 2, products=pairs)


vote = compiled(_vote, _is_large_vote)
