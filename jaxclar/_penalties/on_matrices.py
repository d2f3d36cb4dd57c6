"""Constraints, and the other penalties that act on a matrix as a whole."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array
from jaxclar._arrays.numerics import divide, epsilon, root
from jaxclar._penalties.base import Leeway, Penalty
from jaxclar._penalties.proxes.spectral import positive_part


class Constraint(Penalty):
    """A convex set. Its value is 0, and its prox is the nearest point of the set."""

    _is_constraint = _is_convex = True

    def _nearest(self, A: Array) -> Array:
        raise NotImplementedError

    def _unweighted_value(self, A: Array) -> Array:
        return np.zeros((), A.dtype)

    def _unweighted_prox(self, A: Array, mu: Array, leeway: Leeway) -> Array:
        return self._nearest(A)


class Nonnegative(Constraint):
    _name, _only_zeroes_entries = "nonnegative", True

    def _nearest(self, A: Array) -> Array:
        return jnp.where(A > 0, A, 0)


class Zero(Constraint):
    _name, _only_zeroes_entries = "zero", True
    _ignores_left_rotation = True

    def _nearest(self, A: Array) -> Array:
        return jnp.zeros_like(A)

    def _of_complex(self) -> Penalty:
        return self


class ZeroDiagonal(Constraint):
    _name, _only_zeroes_entries = "zero_diagonal", True

    def _for(self, shape: tuple[int, ...], dtype: Any) -> Penalty:
        if len(shape) < 2:
            raise ValueError(f"{self} acts on a matrix, but its argument has the shape {shape}")
        return self

    def _nearest(self, A: Array) -> Array:
        return jnp.where(
            jnp.broadcast_to(jnp.eye(A.shape[-2], A.shape[-1], dtype=bool), A.shape), 0, A
        )


class Symmetric(Constraint):
    _name = "symmetric"

    def _for(self, shape: tuple[int, ...], dtype: Any) -> Penalty:
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"{self} needs a square matrix, got the shape {shape}")
        return self

    def _nearest(self, A: Array) -> Array:
        return (A + A.T) / 2


class Semidefinite(Symmetric):
    _name = "semidefinite"

    def _nearest(self, A: Array) -> Array:
        return positive_part(super()._nearest(A))


class SumToOne(Constraint):
    """Each column sums to 1. If Z is padded, its one parameter is the mask of the samples."""

    _name, _may_pad = "sum_to_one", True

    def _among(self, mask: Array) -> Penalty:
        return dataclasses.replace(self, parameters=(mask,))

    def _counted(self, A: Array) -> Array:
        """Return which entries count."""
        if not self.parameters:
            return jnp.ones(A.shape, bool)
        return jnp.outer(*self.parameters * 2)

    def _excess(self, A: Array, counted: Array) -> Array:
        """Return what to take from each counted entry, so that each column of them sums to 1."""
        over = dict(axis=max(A.ndim - 2, 0), keepdims=True)
        total = jnp.sum(jnp.where(counted, A, 0), **over)
        return divide(total - 1, counted.sum(dtype=A.dtype, **over))

    def _nearest(self, A: Array) -> Array:
        counted = self._counted(A)
        return jnp.where(counted, A - self._excess(A, counted), A)


class Simplex(SumToOne):
    """Each column sums to 1, and has no negative entry."""

    _name = "simplex"

    def _nearest(self, A: Array) -> Array:
        """Drop the entries that would be negative until none would be (Michelot, 1986)."""
        fixed = lax.stop_gradient(A)

        def drop(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            kept = carry[0] & (fixed >= self._excess(fixed, carry[0]))
            return kept, (kept != carry[0]).any()

        kept, _ = loops.while_loop(lambda c: c[1], drop, (self._counted(A), jnp.array(True)))
        return jnp.where(kept, A - self._excess(A, kept), 0)


class Graph(Penalty):
    """tr(A L A'), for a Laplacian L, which is its parameter."""

    _name, _degree, _is_convex, _is_quadratic = "graph", 2, True, True
    _ignores_left_rotation = True

    def _for(self, shape: tuple[int, ...], dtype: Any) -> Penalty:
        if len(shape) != 2 or self.parameters[0].shape != shape[1:] * 2:
            fault = f"the graph has shape {self.parameters[0].shape}"
            raise ValueError(f"{fault}, but there are {shape[-1]} samples")
        return self

    def _among(self, mask: Array) -> Penalty:
        return dataclasses.replace(self, parameters=(self.parameters[0] * jnp.outer(mask, mask),))

    def _factor(self, A: Array) -> Array:
        return A @ _square_root(self.parameters[0])

    def _unweighted_value(self, A: Array) -> Array:
        return ((A @ self.parameters[0]) * A).sum()

    def _unweighted_prox(self, A: Array, mu: Array, leeway: Leeway) -> Array:
        (L,) = self.parameters
        return jnp.linalg.solve(jnp.eye(len(L), dtype=A.dtype) + 2 / mu * L, A.T).T


def _square_root(L: Array) -> Array:
    """Return an R with R R' = L, whose derivative does without that of the eigenvectors."""
    t, V = jnp.linalg.eigh(lax.stop_gradient(L))
    s = root(jnp.where(t > 16 * epsilon(t) * t[-1], t, 0))
    change = V.T @ (L - lax.stop_gradient(L)) @ V
    return V @ (jnp.diag(s) + divide(change, s[:, None] + s[None, :]))
