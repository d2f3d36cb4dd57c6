"""Samples against given subspaces: how far they are, and what they would be without errors."""

from typing import Any

import numpy as np

from jaxclar._arrays import columns, loops
from jaxclar._arrays.backend import Array, namespace
from jaxclar._arrays.columns import Data, is_sparse
from jaxclar._arrays.numerics import divide, length, root
from jaxclar._penalties.ready_made import soft_threshold
from jaxclar._solver import admm
from jaxclar._subspaces.reweighting import descend

_ROUNDS, _GROWTH = 60, 1.15
_STEPS = 12  # of conjugate gradients; stopping early steadies a sample that has few entries
_BLOCK = 2**17  # entries at a time, so that the rounds stay in the cache


def _project(basis: Array, X: Array) -> Array:
    return basis @ (basis.T @ X)


def _by_least_squares(basis: Array, X: Array, observed: Array | None) -> Array:
    """Return B c for the c that minimises |x - B c| over the observed entries of each column."""
    if observed is not None:
        start = namespace(X).where(observed, X, 0)
        X = descend(lambda A: A - _project(basis, A), start, ~observed, _STEPS)[0]
    return _project(basis, X)


def _by_l1(basis: Array, X: Array, observed: Array | None) -> Array:
    """Return the same for |x - B c|_1, by an ALM on x = B c + e."""
    xp = namespace(X)
    start, seen = _by_least_squares(basis, X, observed), xp.ones(X.shape, bool)
    seen = seen if observed is None else observed
    X = xp.where(seen, X, start)
    size = divide(xp.abs(X - start).sum(0, keepdims=True), seen.sum(0, X.dtype, keepdims=True))

    def fit(splits: Any) -> tuple[Array, list[Array]]:
        clean = _project(basis, X - splits[0].target)
        return clean, [X - clean]

    def prox(Q: Array, mu: Array) -> Array:
        return xp.where(seen, soft_threshold(Q, mu), Q)  # an error in a gap costs nothing

    error = admm.at_zero(X, 1 / xp.where(size > 1e-25, size, 1))
    return admm.with_growing_mu(fit, prox, start, error, _GROWTH, _ROUNDS)[0]


def distances(bases: Array, offsets: Array, X: Data) -> Array:
    """Return the Euclidean distance from each sample to each subspace, (k, n)."""

    def to(subspace: tuple[Array, Array]) -> Array:
        basis, offset = subspace
        if not is_sparse(X):
            moved = X - offset[:, None]
            return length(moved - _project(basis, moved), axis=0)
        products = X.T @ np.column_stack([basis, offset])
        energy = columns.energies(X) - 2 * products[:, -1] + offset @ offset
        return root(energy - np.sum((products[:, :-1] - (offset @ basis)[None, :]) ** 2, axis=1))

    return loops.each(to, (bases, offsets))


def denoise(
    bases: Array, offsets: Array, X: Array, observed: Array | None, *, entrywise: bool
) -> Array:
    """Return the point of any subspace that is nearest each column, in l1 if `entrywise`."""
    xp, fit = namespace(bases, X), _by_l1 if entrywise else _by_least_squares

    def block(some: tuple[Array, Array | None]) -> Array:
        part, seen = some

        def closer(cluster: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            offset = offsets[cluster][:, None]
            clean = offset + fit(bases[cluster], part - offset, seen)
            misfit = part - clean if seen is None else xp.where(seen, part - clean, 0)
            cost = abs(misfit).sum(axis=0) if entrywise else length(misfit, axis=0)
            better = ~(cost >= best[1])  # a NaN must show
            return xp.where(better[None, :], clean, best[0]), xp.minimum(cost, best[1])

        first = xp.zeros_like(part), xp.full(part.shape[1], np.inf, X.dtype)
        return loops.fori_loop(0, len(bases), closer, first)[0].T

    return loops.by_blocks(block, (X, observed), max(_BLOCK // len(X), 16), axis=1).T
