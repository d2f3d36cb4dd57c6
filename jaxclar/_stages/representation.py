"""Z for one lam, in the cheapest form that the graph can use."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxclar._base.factors import Basis, Spectrum, weighted_squares
from jaxclar._base.numerics import divide, length, root
from jaxclar._graph.affinity import modulus
from jaxclar._solver.diagonal import run_scalars
from jaxclar._solver.proxes.error_norms import NORMS
from jaxclar._solver.routes import solve_screened
from jaxclar._solver.solution import History, Numbers, Options
from jaxclar._status import failed


class Representation(NamedTuple):
    """A solution on some `Samples`."""

    Z: Array | Spectrum
    K: Spectrum  # (Z Z')^(1/2), or zero after a failure
    E: Array  # on the diagonal route, the vector e of E = U diag(s e) V'
    n_iter: Array
    status: Array
    numbers: Numbers  # what the solver was given: with `scale`, enough to repeat the solve
    scale: Array
    history: History | None

    def on(self, basis: Basis | None, mask: Array) -> "Representation":
        """Attach the samples. A solve on scalars has seen only their singular values."""
        if basis is None or not isinstance(self.Z, Spectrum):
            return self._replace(K=self.K._replace(mask=mask))
        K = self.K._replace(V=basis.V, mask=mask)
        return self._replace(Z=self.Z._replace(V=basis.V, mask=mask), K=K)


def _scaled(numbers: Numbers, scale: Array, options: Options) -> Numbers:
    """The settings that give `scale` X the objective that X has."""
    degree = 1 if callable(options.norm) else NORMS[options.norm].degree
    return numbers._replace(lam=numbers.lam / scale**degree)


def _modulus(Z: Array | Spectrum, status: Array) -> Spectrum:
    K, bad = modulus(Z), failed(status)
    return K._replace(values=jnp.where(bad, 0, K.values), null=jnp.where(bad, 0, K.null))


def on_scalars(
    s: Array, n: Array, numbers: Numbers, status: Array, scale: Any = 1.0, *, options: Options
) -> Representation:
    """The diagonal route, for n samples with the singular values s. The ALM sees `scale` X."""
    scale = jnp.asarray(scale, s.dtype)
    t = jnp.pad(s * s, (0, 1)) * scale**2
    _, run = run_scalars(t, n, _scaled(numbers, scale, options), status, options)
    Z = Spectrum(None, run.state.Z[:-1], run.state.Z[-1], None)  # type: ignore[arg-type]
    K, e = _modulus(Z, run.status), run.state.E[:-1]
    return Representation(Z, K, e, run.n_iter, run.status, numbers, scale, run.history)


def on_matrices(
    X: Array, mask: Array, numbers: Numbers, status: Array, scale: Any = 1.0, *, options: Options
) -> Representation:
    """The other routes."""
    scale = jnp.asarray(scale, X.dtype)
    sol = solve_screened(X * scale, mask, _scaled(numbers, scale, options), status, None, options)
    K = _modulus(sol.Z, sol.status)
    K = K._replace(V=jnp.where(mask[:, None], K.V, 0), mask=None)  # type: ignore[arg-type]
    return Representation(
        sol.Z, K, sol.E / scale, sol.n_iter, sol.status, numbers, scale, sol.history
    )


def outlier_scores(solved: Representation, basis: Basis | None, lengths: Array) -> Array:
    """|e_j| / |x_j|. `basis` is that of the diagonal route, and else None."""
    if basis is None:
        return divide(length(solved.E, axis=0), lengths)
    energy = weighted_squares(basis.V, (basis.s * solved.E) ** 2)
    return divide(root(energy if basis.tail is None else energy + basis.tail), lengths)
