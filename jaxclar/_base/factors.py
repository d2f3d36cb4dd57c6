"""Thin factors, which stand in for large matrices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxclar._base import loops
from jaxclar._base.numerics import divide, epsilon, root, svd
from jaxclar._base.padding import crop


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

    def cropped(self, n: int, rank: int) -> "Spectrum":
        """Without the padding of data that had n samples, and at most this rank."""
        V, values, mask = crop(self.V, (n, rank)), crop(self.values, (rank,)), crop(self.mask, (n,))
        return Spectrum(V, values, self.null, mask)


class Basis(NamedTuple):
    """The thin SVD X = U diag(s) V'. Every lam and gamma can share it."""

    U: Array  # (m, r)
    s: Array  # (r,)
    V: Array  # (n, r), zero on padding

    @property
    def t(self) -> Array:
        """The eigenvalues of X'X, and a last 0 that stands for its null space."""
        return jnp.pad(self.s * self.s, (0, 1))


def decompose(X: Array, mask: Array) -> Basis:
    """The SVD of data whose padding is zero."""
    U, s, V = svd(X)
    return Basis(U, s, jnp.where(mask[:, None], V, 0))


def decompose_by_gram(X: Array, mask: Array, rank: Array) -> Basis:
    """`decompose` from the smaller Gram matrix, which is several times as fast.

    That loses half of the digits, so an SVD takes over unless the first `rank` directions stand
    well clear of the rounding.
    """
    wide = X.shape[0] < X.shape[1]
    A = X.T if wide else X
    t, Q = (part[..., ::-1] for part in jnp.linalg.eigh(A.T @ A, symmetrize_input=False))
    s = root(jnp.where(t > 4 * epsilon(t) * t[0], t, 0))
    P = A @ (Q * divide(1.0, s)[None, :])
    U, V = (Q, P) if wide else (P, Q)
    lost = t[jnp.clip(rank - 1, 0, len(t) - 1)] < 300 * epsilon(t) * t[0]
    quick = Basis(U, s, jnp.where(mask[:, None], V, 0))
    return loops.replace_if(lost, lambda: decompose(X, mask), quick)
