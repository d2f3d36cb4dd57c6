"""Thin factors, which stand in for large matrices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxclar._base.numerics import svd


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
