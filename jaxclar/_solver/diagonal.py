"""The Frobenius norm from J = I: one thin SVD, then Algorithm 1 on scalars."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal

from jaxclar._arrays.factors import Basis, Spectrum, decompose
from jaxclar._arrays.numerics import divide, epsilon, full_precision
from jaxclar._solver import monitor
from jaxclar._solver.alm import Problem, State, first_state
from jaxclar._solver.forms import Diagonal
from jaxclar._solver.loop import Run
from jaxclar._solver.proxes import logdet
from jaxclar._solver.proxes.error_norms import prox_fro, prox_l1
from jaxclar._solver.solution import Numbers, Options, Solution

# Each rank surrogate as its prox and its value on one singular value.
SURROGATES = {
    "logdet": (logdet.shrink, lambda s: jnp.log1p(s * s)),
    "nuclear": (prox_l1, jnp.abs),
}


def run_scalars(
    t: Array, n: Array, numbers: Numbers, status: Array, options: Options
) -> tuple[Problem, Run[State]]:
    """Algorithm 1 on the eigenvalues `Basis.t` of a problem with n samples."""
    r = len(t) - 1
    multiplicity = jnp.append((jnp.arange(r) < n).astype(n.dtype), jnp.maximum(n - r, 0))
    data = Diagonal(t, multiplicity.astype(t.dtype))
    shrink, penalty = SURROGATES[str(options.rank)]
    problem = Problem(data, numbers.lam, numbers.gamma, prox_fro, shrink)

    def objective(state: State) -> Array:
        return jnp.sum(data.multiplicity * penalty(state.Z) + numbers.lam * t * state.E**2)

    run = monitor.begin(first_state(data, jnp.ones_like(t), numbers.mu0), status, options, t.dtype)
    return problem, monitor.run_alm(problem, run, numbers.tol, options, objective)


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


def _divided_differences(t: Array, f: Array, slope: Array) -> Array:
    """(f_i - f_j) / (t_i - t_j); the mean slope wherever that is as good, as at a tie."""
    dt, df = t[:, None] - t[None, :], f[:, None] - f[None, :]
    mean = (slope[:, None] + slope[None, :]) / 2
    close = jnp.abs(dt) <= epsilon(t) ** (1 / 3) * jnp.minimum(t[:, None], t[None, :])
    agree = jnp.abs(df - mean * dt) <= 16 * epsilon(t) * jnp.abs(f).max()
    return jnp.where(close | agree, mean, divide(df, dt))


@solve_diagonal.defjvp
@full_precision
def _solve_diagonal_jvp(options: Options, primals: Any, tangents: Any) -> tuple[Solution, Any]:
    """Z and E are functions of X'X, so their derivatives need only scalar ones and the SVD."""
    (X, mask, numbers, status), (dX, _, dnumbers, _) = primals, tangents
    basis = decompose(X, mask)
    U, s, V, t = basis.U, basis.s, basis.V, basis.t

    def scalars(shift: Array) -> tuple[tuple[Array, Array], tuple[Run[State], Problem]]:
        moved = numbers._replace(
            lam=numbers.lam + shift[1], mu0=numbers.mu0 + shift[2], gamma=numbers.gamma + shift[3]
        )
        problem, run = run_scalars(t + shift[0], mask.sum(), moved, status, options)
        arrays = problem._replace(error_prox=None, rank_prox=None)  # type: ignore[arg-type]
        return (run.state.Z, run.state.E), (run, arrays)

    # Four forward derivatives of the unrolled loop: in t, lam, mu0 and gamma.
    (z_rates, e_rates), (run, problem) = jax.jacfwd(scalars, has_aux=True)(jnp.zeros(4, X.dtype))
    solution = _assemble(basis, mask, problem, run)

    C = U.T @ dX
    K = C @ V
    inside = s[:, None] * K + K.T * s[None, :]  # V' d(X'X) V
    outside = s[:, None] * (C - K @ V.T)  # V' d(X'X) (I - V V')
    dshift = jnp.stack([dnumbers.lam, dnumbers.mu0, dnumbers.gamma])

    def tangent(f: Array, rates: Array) -> tuple[Array, Array, Array]:
        """d f(X'X) = V A V' + V B + B'V' + c (I - V V'): A, B and c."""
        F, df = _divided_differences(t, f, rates[:, 0]), rates[:, 1:] @ dshift
        return F[:-1, :-1] * inside + jnp.diag(df[:-1]), F[:-1, -1:] * outside, df[-1]

    z, e = run.state.Z, run.state.E
    A, B, c = tangent(z, z_rates)
    half = V @ ((A @ V.T - c * V.T) / 2 + B)
    dZ = half + half.T + jnp.diag(jnp.where(mask, c, 0))
    A, B, _ = tangent(e, e_rates)
    dE = (U * s[None, :]) @ (A @ V.T + B) + (dX @ V * (e[:-1] - e[-1])[None, :]) @ V.T + e[-1] * dX

    return solution, zero_from_primal(solution)._replace(Z=dZ, E=dE)
