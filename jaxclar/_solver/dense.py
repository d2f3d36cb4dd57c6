"""Algorithm 1 on whole matrices: for the l1 and l21 norms, other starts, and users' proxes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxclar._numerics import epsilon, full_precision, length, select, svd
from jaxclar._solver import error_norms, monitor
from jaxclar._solver.alm import Problem, State, first_state
from jaxclar._solver.diagonal import SURROGATES
from jaxclar._solver.forms import Form, Rotated, dense_form
from jaxclar._solver.logdet import exact_prox
from jaxclar._solver.nuclear import prox_nuclear
from jaxclar._solver.polynomial import polynomial_prox
from jaxclar._solver.solution import Numbers, Options, Solution

# Up to this many samples an SVD an iteration costs less than compiling the shortcuts.
_SMALL = 64


def _accuracy(tol: Array) -> Array:
    """The relative error that a shortcut may add to an iterate: far below the stopping rule.

    It is 1e-8 at the paper's tolerance, and about 1e-4 at the fast setting.
    """
    return jnp.clip(lax.stop_gradient(tol) ** 1.6, 16 * epsilon(tol), 1e-4)


def make_problem(data: Form, numbers: Numbers, options: Options, exact: bool) -> Problem:
    """Look up the proxes. `Partial` makes them pytrees, so a problem can pass through `jit`."""
    norm, rank = options.norm, options.rank
    if callable(rank):
        rank_prox = Partial(rank)
    elif rank == "nuclear":
        rank_prox = Partial(prox_nuclear)
    else:
        rank_prox = (
            Partial(exact_prox) if exact else Partial(polynomial_prox, _accuracy(numbers.tol))
        )
    error_prox = Partial(norm if callable(norm) else error_norms.PROXES[norm])
    return Problem(data, numbers.lam, numbers.gamma, error_prox, rank_prox)


def _objective(lam: Array, options: Options) -> Callable[[State], Array]:
    def objective(state: State) -> Array:
        if callable(options.norm) or callable(options.rank):
            return jnp.full_like(lam, jnp.nan)
        surrogate = SURROGATES[options.rank][1](svd(state.Z)[1]).sum()
        return surrogate + lam * error_norms.VALUES[options.norm](state.E)

    return objective


def _noise(X: Array, s: Array) -> Array:
    """The relative change that rounding X - XZ leaves in Z, through the gain s / (1 + s^2)."""
    return lax.stop_gradient(epsilon(X) * length(X) * jnp.max(s / (1 + s * s)))


def solve_plain(
    options: Options,
    X: Array,
    J: Array,
    numbers: Numbers,
    status: Array,
    reversible: bool = False,
) -> Solution:
    """Solve a screened problem from the start J, in the paper's own coordinates."""
    data = dense_form(X)
    problem = make_problem(data, numbers, options, exact=len(J) <= _SMALL)
    run = monitor.run_alm(
        problem,
        monitor.begin(first_state(data, J, numbers.mu0), status, options),
        numbers.tol,
        options,
        _objective(numbers.lam, options),
        noise=_noise(X, svd(lax.stop_gradient(X))[1]),
        reversible=reversible,
    )
    return monitor.conclude(problem, run, run.state.Z, run.state.E)


def _solve_rotated(
    options: Options, X: Array, J: Array, numbers: Numbers, status: Array
) -> Solution:
    """The same iterates as `solve_plain`, held in the singular bases of X."""
    m, n = X.shape
    U, s, V = svd(X, full=m < n)
    r, keep_u = len(s), options.norm == "l1"
    data = Rotated(X, s, U) if keep_u else Rotated(s[:, None] * V[:, :r].T, s, None)
    problem = make_problem(data, numbers, options, exact=False)
    iterate = functools.partial(
        monitor.run_alm,
        problem,
        tol=numbers.tol,
        options=options,
        objective=_objective(numbers.lam, options),
        noise=_noise(X, s),
    )
    run = monitor.begin(first_state(data, V.T @ J, numbers.mu0), status, options)

    if 4 * r > 3 * n:
        run = iterate(run)
    else:
        # Nothing feeds the rows in the null space of X, and every prox shrinks them. Once they
        # have faded, the loop goes on with the other r rows alone.
        def faded(state: State) -> Array:
            left = length(state.Z[r:]) + length(state.J[r:]) + length(state.Y1[r:]) / state.mu
            return left <= _accuracy(numbers.tol) * length(state.Z)

        full = iterate(run, pause=faded)
        run = iterate(full._replace(state=_map_rows(lambda A: A[:r], full.state)))
        padded = _map_rows(lambda A: jnp.pad(A, ((0, n - r), (0, 0))), run.state)
        run = run._replace(state=select(run.n_iter > full.n_iter, padded, full.state))

    return monitor.conclude(
        problem, run, V @ run.state.Z, run.state.E if keep_u else U @ run.state.E
    )


def _map_rows(function: Callable[[Array], Array], state: State) -> State:
    return state._replace(Z=function(state.Z), J=function(state.J), Y1=function(state.Y1))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_dense(options: Options, X: Array, J: Array, numbers: Numbers, status: Array) -> Solution:
    """Solve a screened problem by the fastest route, and differentiate it by the plain one."""
    custom = callable(options.norm) or callable(options.rank)
    solver = solve_plain if custom or len(J) <= _SMALL else _solve_rotated
    return solver(options, X, J, numbers, status)


@solve_dense.defjvp
@full_precision
def _solve_dense_jvp(options: Options, primals: Any, tangents: Any) -> Any:
    return jax.jvp(functools.partial(solve_plain, options, reversible=True), primals, tangents)
