"""Thin factors, which stand in for large matrices, and the decompositions of X that give them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxclar._base import data, loops
from jaxclar._base.data import Data
from jaxclar._base.numerics import divide, epsilon, root, scramble, svd

_POWER_ITERATIONS = 3
_ROUNDING = 1e-5  # of a sample's energy; the range is found in float32


def weighted_squares(V: Array, weights: Array) -> Array:
    """The diagonal of V diag(weights) V'. As a product it would need a second copy of V."""
    return jnp.sum(V * V * weights[None, :], axis=1)


class Spectrum(NamedTuple):
    """The symmetric matrix V diag(values) V' + null (I - V V') on the unmasked samples."""

    V: Array  # (n, r), with orthonormal columns
    values: Array  # (r,)
    null: Array
    mask: Array  # (n,)

    def matrix(self) -> Array:
        """The (n, n) matrix itself."""
        low_rank = (self.V * (self.values - self.null)[None, :]) @ self.V.T
        return low_rank + jnp.diag(jnp.where(self.mask, self.null, 0))

    def diagonal(self) -> Array:
        """Its diagonal, without the matrix."""
        return self.V**2 @ (self.values - self.null) + jnp.where(self.mask, self.null, 0)

    def at(self, point: Array | int) -> "Spectrum":
        """One of a stack of them, which may share their V."""
        return self._replace(
            V=self.V[point] if self.V.ndim == 3 else self.V,
            values=self.values[point],
            null=self.null[point],
        )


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
        return jnp.pad(self.s * self.s, (0, 1))


def decompose(X: Array, mask: Array) -> Basis:
    """The SVD of data whose padding is zero, by LAPACK."""
    U, s, V = svd(X)
    return Basis(U, s, jnp.where(mask[:, None], V, 0))


def decompose_by_gram(X: Array, rank: Array | None = None) -> Basis:
    """The SVD from the smaller Gram matrix: several times as fast, and easy to share out.

    A Gram matrix loses half of the digits. That of the data whitened by it wins them back, which
    is needless if the first `rank` directions stand well clear of the rounding.
    """
    if X.shape[0] > X.shape[1]:
        turned = decompose_by_gram(X.T, rank)
        return Basis(turned.V, turned.s, turned.U)
    t, Q = (part[..., ::-1] for part in jnp.linalg.eigh(X @ X.T, symmetrize_input=False))

    def whitened_again() -> tuple[Array, Array]:
        rough = root(jnp.maximum(t, epsilon(t) * t[0]))[None, :]
        white = X.T @ (Q * divide(1.0, rough))  # this way round, its Gram matrix needs no copy
        again, P = jnp.linalg.eigh(white.T @ white, symmetrize_input=False)
        U, s, _ = svd((Q * rough) @ (P * root(again)[None, :]))
        return U, jnp.where(s > 16 * epsilon(s) * s[0], s, 0)

    if rank is None:
        U, s = whitened_again()
    else:
        lost = t[jnp.clip(rank - 1, 0, len(t) - 1)] < 300 * epsilon(t) * t[0]
        quick = Q, root(jnp.where(t > 4 * epsilon(t) * t[0], t, 0))
        U, s = loops.replace_if(lost, whitened_again, quick)
    return Basis(U, s, X.T @ (U * divide(1.0, s)[None, :]))


def find_range(X: Data, width: int) -> Array:
    """Orthonormal columns near the leading left singular vectors (Halko and others, 2011).

    The first few of them do not depend on how many more there are.
    """
    narrow, (m, n) = X.astype(jnp.float32), X.shape

    def improve(_: Array, Q: Array) -> Array:
        if m > n:  # the same span, for the cost of a smaller QR
            return narrow @ jnp.linalg.qr(narrow.T @ Q)[0]
        return jnp.linalg.qr(narrow @ (narrow.T @ Q))[0]

    start = scramble(jnp.arange(m), min(width, m, n), jnp.float32)
    Q = loops.fori_loop(0, _POWER_ITERATIONS, improve, start)
    return (jnp.linalg.qr(Q)[0] if m > n else Q).astype(X.dtype)


def leading_basis(X: Data, wanted: Array, *, width: int, complete: bool) -> Basis:
    """The `wanted` leading directions of unit columns, by a randomised SVD, in arrays of `width`.

    `complete` says that X has so few directions that finding them all is cheaper.
    """
    wanted = jnp.minimum(wanted, jnp.sum(data.energies(X, 1) > 0, dtype=wanted.dtype))
    energy = data.energies(X)
    resolved = jnp.minimum(wanted, jnp.sum(energy > 0, dtype=wanted.dtype)) // 2
    if complete and isinstance(X, Array):
        basis = decompose_by_gram(X, resolved)
    else:
        Q = find_range(X, width)
        Q = jnp.where((jnp.arange(Q.shape[1]) < wanted)[None, :], Q, 0)
        basis = decompose_by_gram((X.T @ Q).T, resolved)
        basis = basis._replace(U=Q @ basis.U)
    spare = (0, max(width - len(basis.s), 0))
    kept = jnp.arange(width) < wanted
    U, V = (jnp.pad(A[:, :width], ((0, 0), spare)) * kept[None, :] for A in (basis.U, basis.V))
    s = jnp.pad(basis.s[:width], spare) * kept
    tail = energy - weighted_squares(V, s**2)
    tail = jnp.where(tail > _ROUNDING * energy, tail, 0)
    return Basis(U, s, V, tail, tail.sum())
