"""The one place that chooses how Algorithm 1 is held. Every route runs the updates of `alm.py`.

diagonal     on scalars: the Frobenius norm, from J = I
rotated      in the singular bases of X: the other built-in norms, and other starts
plain        as the paper writes it: small problems, and a user's own prox
reversible   the derivative of the last two
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclar._arrays.numerics import full_precision, svd
from jaxclar._solver import monitor
from jaxclar._solver.alm import first_state
from jaxclar._solver.diagonal import solve_diagonal
from jaxclar._solver.forms import plain_form
from jaxclar._solver.problem import is_small, make_problem, objective
from jaxclar._solver.reversible import solve_reversible
from jaxclar._solver.rotated import solve_rotated
from jaxclar._solver.solution import Numbers, Options, Solution
from jaxclar._status import Status, first_status


def first_j(start: Array | None, mask: Array, dtype: Any) -> Array:
    """I, or the given start. Padding starts at zero, and no update moves it from there."""
    if start is None:
        return jnp.diag(mask.astype(dtype))
    return jnp.where(mask[:, None] & mask[None, :], start.astype(dtype), 0)


def solve_screened(
    X: Array, mask: Array, numbers: Numbers, status: Array, start: Array | None, options: Options
) -> Solution:
    """Solve a problem that has been through `checks.screen`, by the fastest route."""
    if options.is_diagonal and start is None:
        return solve_diagonal(options, X, mask, numbers, status)
    J = first_j(start, mask, X.dtype)
    status = first_status((~jnp.isfinite(J).all(), Status.INVALID_DATA), default=status)
    if options.differentiable and options.is_custom:
        # A custom derivative rule cannot see the values that a user's prox closes over.
        return solve_reversible(options, X, J, numbers, status)
    return _solve_on_matrices(options, start is None, X, J, numbers, status)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve_on_matrices(
    options: Options, from_identity: bool, X: Array, J: Array, numbers: Numbers, status: Array
) -> Solution:
    if options.is_custom or is_small(len(J)):
        return solve_plain(options, X, J, numbers, status)
    return solve_rotated(options, X, J, numbers, status, from_identity)


@_solve_on_matrices.defjvp
@full_precision
def _solve_on_matrices_jvp(options: Options, _: bool, primals: Any, tangents: Any) -> Any:
    return jax.jvp(functools.partial(solve_reversible, options), primals, tangents)


def solve_plain(options: Options, X: Array, J: Array, numbers: Numbers, status: Array) -> Solution:
    """Algorithm 1 from the start J, in the paper's own coordinates."""
    data = plain_form(X)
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
