"""Thin factors, which stand in for large matrices, and the decomposition of X that gives them."""

from typing import NamedTuple

import numpy as np

from jaxclar._arrays import columns, loops
from jaxclar._arrays.backend import Array, is_jax, namespace
from jaxclar._arrays.columns import Data
from jaxclar._arrays.draws import hashed_uniform
from jaxclar._arrays.numerics import divide, eigh, epsilon, orthonormalise, root, svd

CUTOFF = 1e-6  # singular values of Z up to this count as zero, as in the authors' program

_POWER_ITERATIONS = 3
_SMALL = 2**20  # entries
_ROUNDING = 1e-5  # of a sample's energy; the range is found in float32


def weighted_squares(V: Array, weights: Array) -> Array:
    """Return the diagonal of V diag(weights) V', without making a second copy of V."""
    if namespace(V, weights) is np:
        return np.einsum("ij,ij,j->i", V, V, weights)
    return (V * V * weights[None, :]).sum(axis=1)


class Spectrum(NamedTuple):
    """The symmetric matrix V diag(values) V' + null (I - V V') on the unmasked samples."""

    V: Array  # (n, r), with orthonormal columns
    values: Array  # (r,)
    null: Array
    mask: Array  # (n,)

    def matrix(self) -> Array:
        """Return the (n, n) matrix itself."""
        xp, low_rank = namespace(self), (self.V * (self.values - self.null)[None, :]) @ self.V.T
        return low_rank + xp.diag(xp.where(self.mask, self.null, 0))

    def diagonal(self) -> Array:
        """Return its diagonal, without building the matrix."""
        return weighted_squares(self.V, self.values - self.null) + self.mask * self.null


class Basis(NamedTuple):
    """The thin SVD X = U diag(s) V', or its leading part. Every lam and gamma can share it."""

    U: Array  # (m, r)
    s: Array  # (r,)
    V: Array  # (n, r), zero on padding
    tail: Array | None = None  # (n,), each sample's energy beyond a leading part
    tail_energy: Array | None = None  # that of all the samples

    @property
    def t(self) -> Array:
        """The eigenvalues of X'X, and a last 0 that stands for its null space."""
        return namespace(self.s).pad(self.s * self.s, (0, 1))


def decompose(X: Array, mask: Array, *, by_gram: bool = False) -> Basis:
    """Return the whole SVD of data whose padding is zero."""
    U, s, V = svd_by_gram(X, min(X.shape), always=True) if by_gram else svd(X)
    V *= mask[:, None].astype(V.dtype)  # in place, since V may be as large as X
    return Basis(U, s, V)


def svd_by_gram(X: Array, needed: Array, always: bool = False) -> tuple[Array, ...]:
    """Return the SVD from the smaller Gram matrix, which is fast, and easy to share out.

    A Gram matrix loses half of the digits. That of the data whitened by it wins them back, which
    is needless if the first `needed` directions stand well clear of the rounding.
    """
    if X.shape[0] > X.shape[1]:
        return svd_by_gram(X.T, needed, always)[::-1]
    is_small = not is_jax(X) and X.size < _SMALL  # Then float64 is the cheaper way to keep digits.
    wide = X.astype(float, copy=False) if is_small else X
    xp, (t, Q) = namespace(X), eigh(wide @ wide.T)

    def whitened_again() -> tuple[Array, Array]:
        rough = root(xp.maximum(t, epsilon(t) * t[0]))[None, :]
        white = wide.T @ (Q * divide(1.0, rough))  # this way round, its Gram matrix needs no copy
        again, P = eigh(white.T @ white)
        U, s, _ = svd((Q * rough) @ (P * root(again)[None, :]))
        return U, xp.where(s > 16 * epsilon(s) * s[0], s, 0)

    is_lost = always or t[xp.clip(needed - 1, 0, len(t) - 1)] < 300 * epsilon(t) * t[0]
    quick = Q, root(xp.where(t > 4 * epsilon(t) * t[0], t, 0))
    U, s = (A.astype(X.dtype) for A in loops.replace_if(is_lost, whitened_again, quick))
    return U, s, X.T @ (U * divide(1.0, s)[None, :])


def find_range(X: Data, width: int) -> Array:
    """Return orthonormal columns near the leading left singular vectors (Halko et al., 2011)."""
    narrow, (m, n) = X.astype(np.float32, copy=False), X.shape

    def improve(_: Array, Q: Array) -> Array:
        if m > n:  # this gives the same span, for the cost of a smaller QR
            return narrow @ orthonormalise(narrow.T @ Q)
        return orthonormalise(narrow @ (narrow.T @ Q))

    start = hashed_uniform(namespace(X).arange(m), min(width, m, n), np.float32)
    Q = loops.fori_loop(0, _POWER_ITERATIONS, improve, start)
    return (orthonormalise(Q) if m > n else Q).astype(X.dtype, copy=False)


def leading_basis(X: Data, *, width: int, randomised: bool | None = None) -> Basis:
    """Return the `width` leading directions of unit columns, and zeros for any that X lacks.

    It is a randomised SVD, unless X has so few directions that finding them all is cheaper.
    """
    xp, energy = namespace(X), columns.energies(X)
    used = xp.minimum((energy > 0).sum(), (columns.energies(X, 1) > 0).sum())
    resolved = xp.minimum(used, width) // 2
    if randomised or columns.is_sparse(X) or min(X.shape) > 3 * width:
        Q = find_range(X, width)
        U, s, V = svd_by_gram((X.T @ Q).T, resolved)
        U = Q @ U
    else:
        U, s, V = svd_by_gram(X, resolved)
    if len(s) != width:
        spare = (0, max(width - len(s), 0))
        U, V = (xp.pad(A[:, :width], ((0, 0), spare)) for A in (U, V))
        s = xp.pad(s[:width], spare)
    tail = energy - weighted_squares(V, s**2)
    tail = xp.where(tail > _ROUNDING * energy, tail, 0)
    return Basis(U, s, V, tail, tail.sum())


def above_cutoff(values: Array) -> Array:
    """Return the magnitudes, with 0 for those that count as zero."""
    return namespace(values).where(abs(values) <= CUTOFF, 0, abs(values))


def modulus(Z: Array | Spectrum) -> Spectrum:
    """Return K = (Z Z')^(1/2) as a factor. On the diagonal path it needs no decomposition."""
    if isinstance(Z, Spectrum):
        return Z._replace(values=above_cutoff(Z.values), null=above_cutoff(Z.null))
    U, s, _ = svd(Z)
    return Spectrum(U, above_cutoff(s), np.zeros((), Z.dtype), np.ones(len(Z), bool))
