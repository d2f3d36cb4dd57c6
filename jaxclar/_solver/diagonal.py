"""The Frobenius norm from J = I: one thin SVD, then Algorithm 1 on scalars."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal
from jax.flatten_util import ravel_pytree

from jaxclar._arrays.factors import Basis, Spectrum, decompose
from jaxclar._arrays.numerics import epsilon, full_precision
from jaxclar._penalties.proxes.spectral import divided_differences
from jaxclar._solver import monitor
from jaxclar._solver.alm import Problem, State, first_state
from jaxclar._solver.forms import Diagonal
from jaxclar._solver.loop import Run
from jaxclar._solver.solution import Numbers, Options, Solution


def run_scalars(
    t: Array, n: Array, numbers: Numbers, status: Array, options: Options
) -> tuple[Problem, Run[State]]:
    """Run Algorithm 1 on the eigenvalues `Basis.t` of a problem with n samples."""
    r = len(t) - 1
    multiplicity = jnp.append((jnp.arange(r) < n).astype(n.dtype), jnp.maximum(n - r, 0))
    data = Diagonal(t, multiplicity.astype(t.dtype))
    norm, (rank,) = numbers.model.norm, numbers.model.copies
    problem = Problem(data, numbers.lam, numbers.gamma, norm._shrink, rank._shrink)

    def objective(state: State) -> Array:
        errors = t * norm._of_each(state.E)
        costs = rank._of_each(abs(state.J if rank._jumps else state.Z)) + numbers.lam * errors
        return jnp.sum(data.multiplicity * costs)

    run = monitor.begin(first_state(data, jnp.ones_like(t), numbers.mu0), status, options, t.dtype)
    if options.exact:
        minimum = _minimum(t, numbers)
        return problem, monitor.at_once(problem, run, minimum, objective)
    return problem, monitor.run_alm(problem, run, numbers.tol, options, objective)


def _minimum(t: Array, numbers: Numbers) -> State:
    """Return the global minimum. Each z minimises f(z) + lam t (1 - z)^2, which is a prox of 1."""
    norm, (rank,) = numbers.model.norm, numbers.model.copies
    lam = norm._weighted(numbers.lam)
    mus = 2 * lam * jnp.maximum(t, epsilon(t) ** 2 * t.max())
    z = jax.vmap(rank._shrink)(jnp.ones_like(t)[:, None], jnp.where(mus > 0, mus, 1))[:, 0]
    z = jnp.where(mus > 0, z, 0)
    Y2 = 2 * lam * (1 - z)
    return State(Z=z, J=z, E=1 - z, Y1=-t * Y2, Y2=Y2, mu=numbers.mu0)


def _assemble(basis: Basis, mask: Array, problem: Problem, run: Run[State]) -> Solution:
    z, e = run.state.Z, run.state.E
    spectrum = Spectrum(basis.V, z[:-1], z[-1], mask)
    E = (basis.U * (basis.s * e[:-1])[None, :]) @ basis.V.T
    return monitor.conclude(problem, run, spectrum.matrix(), E, spectrum)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_diagonal(
    options: Options, X: Array, mask: Array, numbers: Numbers, status: Array
) -> Solution:
    """Solve a screened problem on the diagonal route."""
    basis = decompose(X, mask)
    return _assemble(basis, mask, *run_scalars(basis.t, mask.sum(), numbers, status, options))


@solve_diagonal.defjvp
@full_precision
def _solve_diagonal_jvp(options: Options, primals: Any, tangents: Any) -> tuple[Solution, Any]:
    """Z and E are functions of X'X, so their derivatives need only scalar ones and the SVD."""
    (X, mask, numbers, status), (dX, _, dnumbers, _) = primals, tangents
    basis = decompose(X, mask)
    U, s, V, t = basis.U, basis.s, basis.V, basis.t

    values, unravel = ravel_pytree(numbers._replace(tol=None))

    def scalars(shift: Array) -> tuple[tuple[Array, Array], tuple[Run[State], Problem]]:
        moved = unravel(values + shift[1:])._replace(tol=numbers.tol)
        problem, run = run_scalars(t + shift[0], mask.sum(), moved, status, options)
        arrays = problem._replace(error_prox=None, rank_prox=None)  # type: ignore[arg-type]
        return (run.state.Z, run.state.E), (run, arrays)

    # These are forward derivatives of the unrolled loop, in t and in each of the numbers.
    no_shift = jnp.zeros(1 + len(values), X.dtype)
    (z_rates, e_rates), (run, problem) = jax.jacfwd(scalars, has_aux=True)(no_shift)
    solution = _assemble(basis, mask, problem, run)

    C = U.T @ dX
    K = C @ V
    inside = s[:, None] * K + K.T * s[None, :]  # V' d(X'X) V
    outside = s[:, None] * (C - K @ V.T)  # V' d(X'X) (I - V V')
    dshift = ravel_pytree(dnumbers._replace(tol=None))[0]

    def tangent(f: Array, rates: Array) -> tuple[Array, Array, Array]:
        """Return A, B and c of d f(X'X) = V A V' + V B + B'V' + c (I - V V')."""
        F, df = divided_differences(t, f, rates[:, 0]), rates[:, 1:] @ dshift
        return F[:-1, :-1] * inside + jnp.diag(df[:-1]), F[:-1, -1:] * outside, df[-1]

    z, e = run.state.Z, run.state.E
    A, B, c = tangent(z, z_rates)
    half = V @ ((A @ V.T - c * V.T) / 2 + B)
    dZ = half + half.T + jnp.diag(jnp.where(mask, c, 0))
    A, B, _ = tangent(e, e_rates)
    dE = (U * s[None, :]) @ (A @ V.T + B) + (dX @ V * (e[:-1] - e[-1])[None, :]) @ V.T + e[-1] * dX

    zero = zero_from_primal(solution)
    return solution, zero._replace(Z=dZ, E=dE, spectrum=zero.spectrum)
