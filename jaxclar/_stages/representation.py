"""Z for one lam, in the cheapest form that the graph can use."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxclar._base.factors import Spectrum
from jaxclar._graph.affinity import modulus
from jaxclar._runtime.compilation import compiled
from jaxclar._solver.dense import solve_dense
from jaxclar._solver.diagonal import run_scalars
from jaxclar._solver.solution import History, Numbers, Options
from jaxclar._solver.solve import is_diagonal
from jaxclar._stages.samples import Samples
from jaxclar._status import failed


class Representation(NamedTuple):
    """A solution on some `Samples`."""

    Z: Array | Spectrum
    K: Spectrum  # (Z Z')^(1/2), or zero after a failure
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

    def on(self, V: Any, mask: Any) -> "Representation":
        """The same for other rows of V. On the diagonal path nothing else knows the samples."""
        if not isinstance(self.Z, Spectrum):
            return self
        return self._replace(Z=self.Z._replace(V=V, mask=mask), K=self.K._replace(V=V, mask=mask))


def _scaled(numbers: Numbers, scale: Array, options: Options) -> Numbers:
    """The settings that give `scale` X the objective that X has."""
    return numbers._replace(lam=numbers.lam / scale ** (2 if options.norm == "fro" else 1))


def _modulus(Z: Array | Spectrum, status: Array) -> Spectrum:
    K, bad = modulus(Z), failed(status)
    return K._replace(values=jnp.where(bad, 0, K.values), null=jnp.where(bad, 0, K.null))


@compiled("options", loops="short")
def on_scalars(
    s: Array, n: Array, numbers: Numbers, status: Array, scale: Any, options: Options
) -> Representation:
    """The diagonal path, from the singular values alone. `on` attaches the samples."""
    scale = jnp.asarray(scale, s.dtype)
    t = jnp.pad(s * s, (0, 1)) * scale**2
    _, run = run_scalars(t, n, _scaled(numbers, scale, options), status, options)
    Z = Spectrum(None, run.state.Z[:-1], run.state.Z[-1], None)  # type: ignore[arg-type]
    K, e = _modulus(Z, run.status), run.state.E[:-1]
    return Representation(Z, K, e, run.n_iter, run.status, numbers, scale, run.history)


@compiled("options", loops="long")
def on_matrices(
    X: Array, mask: Array, numbers: Numbers, status: Array, scale: Any, options: Options
) -> Representation:
    """The dense path."""
    scale, start = jnp.asarray(scale, X.dtype), jnp.diag(mask.astype(X.dtype))
    sol = solve_dense(options, True, X * scale, start, _scaled(numbers, scale, options), status)
    K = _modulus(sol.Z, sol.status)
    K = K._replace(V=jnp.where(mask[:, None], K.V, 0), mask=mask)
    return Representation(
        sol.Z, K, sol.E / scale, sol.n_iter, sol.status, numbers, scale, sol.history
    )


def represent(
    samples: Samples, numbers: Numbers, status: Array, options: Options, scale: Any = 1.0
) -> Representation:
    """Solve the problem. The ALM runs on `scale` X, with lam rescaled to the same objective."""
    if not is_diagonal(options):
        return on_matrices(samples.X, samples.mask, numbers, status, scale, options)
    assert samples.basis is not None
    found = on_scalars(samples.basis.s, samples.n, numbers, status, scale, options)
    return found.on(samples.basis.V, samples.mask)
