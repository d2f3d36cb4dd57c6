"""Algorithm 1 on whole matrices: for the l1 and l21 norms, other starts, and users' proxes."""

import functools
from typing import Any

import jax
from jax import Array, lax

from jaxclar._base.numerics import full_precision, svd
from jaxclar._solver import monitor
from jaxclar._solver.alm import first_state
from jaxclar._solver.forms import dense_form
from jaxclar._solver.problem import is_small, make_problem, objective
from jaxclar._solver.reversible import solve_reversible
from jaxclar._solver.rotated import solve_rotated
from jaxclar._solver.solution import Numbers, Options, Solution


def solve_plain(options: Options, X: Array, J: Array, numbers: Numbers, status: Array) -> Solution:
    """Solve a screened problem from the start J, in the paper's own coordinates."""
    data = dense_form(X)
    problem = make_problem(data, numbers, options, exact=is_small(len(J)))
    run = monitor.run_alm(
        problem,
        monitor.begin(first_state(data, J, numbers.mu0), status, options, X.dtype),
        numbers.tol,
        options,
        objective(numbers.lam, options),
        noise=monitor.noise(X, svd(lax.stop_gradient(X))[1]),
    )
    return monitor.conclude(problem, run, run.state.Z, run.state.E)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def solve_dense(
    options: Options, identity: bool, X: Array, J: Array, numbers: Numbers, status: Array
) -> Solution:
    """Solve a screened problem by the fastest route, and differentiate it by the reversible one.

    `identity` says that the start J is I on the samples, and zero on the padding.
    """
    if callable(options.norm) or callable(options.rank) or is_small(len(J)):
        return solve_plain(options, X, J, numbers, status)
    return solve_rotated(options, X, J, numbers, status, identity)


@solve_dense.defjvp
@full_precision
def _solve_dense_jvp(options: Options, identity: bool, primals: Any, tangents: Any) -> Any:
    return jax.jvp(functools.partial(solve_reversible, options), primals, tangents)
