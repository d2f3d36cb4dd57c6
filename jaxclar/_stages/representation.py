"""Z for one lam, in the cheapest form that the affinity can use."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxclar._base.factors import Basis, Spectrum
from jaxclar._base.numerics import divide, length, root, unit_rows
from jaxclar._graph.affinity import factor_affinity, modulus
from jaxclar._solver.dense import solve_dense
from jaxclar._solver.diagonal import run_scalars
from jaxclar._solver.solution import History, Numbers
from jaxclar._stages.plan import Plan
from jaxclar._status import failed


def prepare(X: Array, mask: Array, height: Array, affine: bool, unit: bool) -> Array:
    """X as the solver sees it: perhaps with a constant row, and with columns of unit length."""
    if affine:
        X = jnp.vstack([X, jnp.where(mask, height, 0)])
    if unit:  # the first scaling keeps tiny columns from underflowing in the second
        X = unit_rows((X * divide(1.0, jnp.abs(X).max(axis=0))[None, :]).T).T
    return X


def affine_height(energy: Array, n: Array, plan: Plan) -> Array:
    """The constant of that row: 1 as in the paper, or in step with X where lam is chosen."""
    return root(energy / n.astype(energy.dtype)) if plan.choose_lam else jnp.ones_like(energy)


class Samples(NamedTuple):
    """The samples that get a graph: all of them, or the landmarks."""

    X: Array  # prepared
    mask: Array
    basis: Basis  # of the n samples that the solver sees, with V cut to these
    n: Array


class Representation(NamedTuple):
    """A solution on some `Samples`."""

    Z: Array | Spectrum
    K: Spectrum  # (Z Z')^(1/2)
    E: Array  # on the diagonal path, the vector e of E = U diag(s e) V'
    n_iter: Array
    status: Array
    numbers: Numbers  # what the solver was given: with `scale`, enough to repeat the solve
    scale: Array
    history: History | None

    @property
    def lam(self) -> Array:
        """The weight of the error, for the prepared samples."""
        return self.numbers.lam

    def affinity(self, phi: float) -> Array:
        """W, or zeros after a failure."""
        values = jnp.where(failed(self.status), 0, self.K.values)
        null = jnp.where(failed(self.status), 0, self.K.null)
        return factor_affinity(self.K._replace(values=values, null=null), phi)

    def error_lengths(self, basis: Basis) -> Array:
        """The length of each column of E."""
        if isinstance(self.Z, Spectrum):
            return length(basis.V * (basis.s * self.E)[None, :], axis=1)
        return length(self.E, axis=0)


def represent(
    samples: Samples, numbers: Numbers, status: Array, plan: Plan, scale: Array | float = 1.0
) -> Representation:
    """Solve the problem. The ALM runs on `scale` X, with lam rescaled to the same objective."""
    X, mask, basis, n = samples
    scaled = numbers._replace(lam=numbers.lam / scale ** (2 if plan.options.norm == "fro" else 1))
    given = numbers, jnp.asarray(scale, X.dtype)
    if plan.diagonal:
        _, run = run_scalars(basis.t * scale**2, n, scaled, status, plan.options)
        Z = Spectrum(basis.V, run.state.Z[:-1], run.state.Z[-1], mask)
        e = run.state.E[:-1]
        return Representation(Z, modulus(Z), e, run.n_iter, run.status, *given, run.history)
    sol = solve_dense(plan.options, X * scale, jnp.diag(mask.astype(X.dtype)), scaled, status)
    K = modulus(sol.Z)
    K = K._replace(V=jnp.where(mask[:, None], K.V, 0), mask=mask)
    return Representation(sol.Z, K, sol.E / scale, sol.n_iter, sol.status, *given, sol.history)
