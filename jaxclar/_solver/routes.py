"""The one place that chooses how Algorithm 1 is held. Every route runs the updates of `alm.py`.

diagonal     on scalars: the Frobenius norm, from J = I
rotated      in the singular bases of X: the other norms, and other starts
plain        as the paper writes it: small problems, terms on Z, and a custom penalty
reversible   the derivative of the last two, unless there are terms on Z

`exact=True` leaves Algorithm 1 for the minimum itself, which on scalars has a closed form.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclar._arrays import loops
from jaxclar._arrays.numerics import full_precision, svd
from jaxclar._solver import monitor
from jaxclar._solver.alm import Problem, State, first_state
from jaxclar._solver.diagonal import solve_diagonal
from jaxclar._solver.exact import solve_exactly
from jaxclar._solver.forms import form_for_copies, plain_form
from jaxclar._solver.problem import is_small, make_problem, objective, worth_float32
from jaxclar._solver.reversible import solve_reversible
from jaxclar._solver.rotated import solve_rotated
from jaxclar._solver.solution import Numbers, Options, Solution
from jaxclar._solver.units import error_term, unit_of
from jaxclar._status import Status, first_status


def first_j(start: Array | None, mask: Array, dtype: Any) -> Array:
    """Return I, or the given start. Padding starts at zero, and no update moves it from there."""
    if start is None:
        return jnp.diag(mask.astype(dtype))
    return jnp.where(mask[:, None] & mask[None, :], start.astype(dtype), 0)


def in_units(numbers: Numbers, unit: Any) -> Numbers:
    """Return the settings that give X / unit the objective that X has."""
    lam, norm = error_term(numbers.lam, numbers.model.norm, unit)
    return numbers._replace(lam=lam, model=numbers.model._replace(norm=norm), unit=None)


def solve_screened(
    X: Array, mask: Array, numbers: Numbers, status: Array, start: Array | None, options: Options
) -> Solution:
    """Solve a problem that has been through `checks.screen`, by the fastest route."""
    unit = unit_of(X) if numbers.unit is None else numbers.unit
    X, numbers = X / unit, in_units(numbers, unit)
    J = first_j(start, mask, X.dtype)
    if start is not None:
        status = first_status((~jnp.isfinite(J).all(), Status.INVALID_DATA), default=status)
    if numbers.model.is_diagonal and start is None:
        found = solve_diagonal(options, X, mask, numbers, status)
    elif options.exact:
        found = solve_exactly(options, X, mask, numbers, status, 0 * J if start is None else J)
    else:
        found = _solve_on_matrices(options, start is None, mask, X, J, numbers, status)
    return found._replace(E=found.E * unit)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve_on_matrices(
    options: Options, identity: bool, mask: Array, X: Array, J: Array, numbers: Numbers, status: Any
) -> Solution:
    if not numbers.model.may_rotate or is_small(len(J)):
        return _solve_plain(options, None, mask, X, J, numbers, status)
    return solve_rotated(options, X, J, numbers, status, identity)


@_solve_on_matrices.defjvp
@full_precision
def _solve_on_matrices_jvp(options: Options, _: bool, primals: Any, tangents: Any) -> Any:
    return jax.jvp(functools.partial(_solve_reversibly, options), primals, tangents)


def _solve_reversibly(
    options: Options, mask: Array, X: Array, J: Array, numbers: Numbers, status: Array
) -> Solution:
    if not numbers.model.on_z:
        return solve_reversible(options, X, J, numbers, status)
    return _solve_plain(options, loops.block_size(options.max_iter), mask, X, J, numbers, status)


def plain_start(
    X: Array, mask: Array, J: Array, numbers: Numbers, shortcuts: bool, narrow: bool = False
) -> tuple[Problem, State]:
    """Return the problem and the first state in the paper's own coordinates."""
    copies = len(numbers.model.copies) if numbers.model.on_z else 0
    data = form_for_copies(X, copies) if copies else plain_form(X)
    problem = make_problem(data, numbers, shortcuts, mask, narrow)
    return problem, first_state(data, J, numbers.mu0, copies)


def _solve_plain(
    options: Options, block: Any, mask: Array, X: Array, J: Array, numbers: Numbers, status: Array
) -> Solution:
    is_plain_run = block is None and not options.differentiable
    narrow = is_plain_run and bool(numbers.model.on_z) and worth_float32(X, numbers.model)
    problem, state = plain_start(X, mask, J, numbers, not is_small(len(J)), narrow)
    run = monitor.begin(state, status, options, X.dtype)
    held: Any = dict(noise=monitor.noise(X, svd(lax.stop_gradient(X))[1]), block=block)
    run = monitor.run_alm(problem, run, numbers.tol, options, objective(numbers), **held)
    return monitor.conclude(problem, run, run.state.Z, run.state.E)
