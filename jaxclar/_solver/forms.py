"""Four ways to hold the constraint X = XZ + E. The updates of Algorithm 1 run on any of them."""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxclar._arrays.numerics import full_precision, length, root, svd


class Form(Protocol):
    """What the updates need to know about the data."""

    @property
    def X(self) -> Array:
        """The left side of the constraint."""

    def times(self, Z: Array) -> Array:
        """Return X Z."""

    def adjoint(self, R: Array) -> Array:
        """Return X'R."""

    def ridge(self, R: Array, B: Array) -> Array:
        """Return (I + X'X)^-1 (X'R + B)."""


class Plain(NamedTuple):
    """The matrices as the paper writes them. With p copies of Z, I becomes p I, and B a stack."""

    X: Array  # (m, n)
    inverse: Array | None  # (I + X'X)^-1, which a stack does without
    projector: Array  # (I + X'X)^-1 X'

    def times(self, Z: Array) -> Array:
        return self.X @ Z

    def adjoint(self, R: Array) -> Array:
        return self.X.T @ R

    def ridge(self, R: Array, B: Array) -> Array:
        if self.inverse is not None:
            return self.projector @ R + self.inverse @ B
        mean = functools.reduce(jnp.add, B) / len(B)  # A CPU is slow to reduce a first axis.
        return mean + self.projector @ (R - self.X @ mean)


@jax.custom_jvp
def plain_form(X: Array) -> Plain:
    """Factor through an SVD: inverting I + X'X directly loses too much in float32."""
    U, s, V = svd(X)
    t = (s * s)[None, :]
    if len(s) == len(V):
        inverse = (V / (1 + t)) @ V.T
    else:
        inverse = jnp.eye(len(V), dtype=X.dtype) - (V * (t / (1 + t))) @ V.T
    return Plain(X, inverse, (V * (s[None, :] / (1 + t))) @ U.T)


@plain_form.defjvp
@full_precision
def _plain_form_jvp(primals: Any, tangents: Any) -> tuple[Plain, Plain]:
    (X,), (dX,) = primals, tangents
    form = plain_form(X)
    _, M, P = form
    PdX = P @ dX
    half = PdX @ M
    return form, Plain(dX, -half - half.T, M @ (dX.T - dX.T @ X @ P) - PdX @ P)


def form_for_copies(X: Array, copies: int) -> Plain:
    """Return the plain form for so many copies of Z."""
    return Plain(X, None, plain_form(X / copies**0.5).projector / copies**0.5)


class Rotated(NamedTuple):
    """Z, J and Y1 multiplied by V' on the left, for X = U diag(s) V'.

    A rank surrogate cannot tell the difference, and I + X'X becomes diagonal. The first
    len(s) rows lie in the row space of X; any others lie in its null space. When the error
    norm cannot tell either, E and Y2 are multiplied by U', and no product by the data is left.
    """

    X: Array  # X, or U'X
    s: Array
    U: Array | None  # None once it is rotated away

    def times(self, Z: Array) -> Array:
        scaled = self.s[:, None] * Z[: len(self.s)]
        return scaled if self.U is None else self.U @ scaled

    def adjoint(self, R: Array) -> Array:
        return self.s[:, None] * (R if self.U is None else self.U.T @ R)

    def ridge(self, R: Array, B: Array) -> Array:
        r = len(self.s)
        top = (self.adjoint(R) + B[:r]) / (1 + self.s * self.s)[:, None]
        return jnp.concatenate([top, B[r:]])


class Normal(NamedTuple):
    """As `Rotated`, but the constraint is multiplied by (XV)', so that E is n x n."""

    X: Array  # (XV)'X
    t: Array  # (n,), the eigenvalues of X'X

    def times(self, Z: Array) -> Array:
        return self.t[:, None] * Z

    def adjoint(self, R: Array) -> Array:
        return R

    def ridge(self, R: Array, B: Array) -> Array:
        return (R + B) * (1 / (1 + self.t))[:, None]


class Diagonal(NamedTuple):
    """Z = z(X'X) and E = X e(X'X), held as the values of z and e at the eigenvalues t."""

    t: Array
    multiplicity: Array  # how often each eigenvalue occurs

    @property
    def X(self) -> Array:
        return jnp.ones_like(self.t)

    def times(self, Z: Array) -> Array:
        return Z

    def adjoint(self, R: Array) -> Array:
        return self.t * R

    def ridge(self, R: Array, B: Array) -> Array:
        return (self.t * R + B) / (1 + self.t)


def z_norm(data: Form, Z: Array) -> Array:
    """Return the Frobenius norm of what a form holds in the shape of Z."""
    return root(jnp.sum(data.multiplicity * Z * Z)) if isinstance(data, Diagonal) else length(Z)


def e_norm(data: Form, E: Array) -> Array:
    """Return the Frobenius norm of what a form holds in the shape of E."""
    return root(jnp.sum(data.t * E * E)) if isinstance(data, Diagonal) else length(E)
