"""Algorithm 1, held so that its derivative needs little memory and few products.

The last arguments of the two proxes imply J, E and both multipliers. A backward pass therefore
keeps one m x n matrix of an iteration, and where there is room it repeats none of the products.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxclar._base import loops
from jaxclar._base.numerics import svd
from jaxclar._runtime import memory
from jaxclar._solver import monitor
from jaxclar._solver.alm import Problem, State, update_z
from jaxclar._solver.forms import dense_form
from jaxclar._solver.loop import Run
from jaxclar._solver.problem import accuracy, is_small, make_problem, objective, worth_float32
from jaxclar._solver.proxes.polynomial import polynomial_prox
from jaxclar._solver.solution import Numbers, Options, Solution


class Arguments(NamedTuple):
    """An iterate."""

    Z: Array
    A: Array  # of the rank prox; before the first iteration, the first J
    Q: Array  # of the error prox
    mu: Array  # the penalty that they go with
    done: Array  # iterations


def _state(problem: Problem, now: Arguments) -> State:
    """Steps 4 and 5 make each multiplier mu times what its prox changed."""
    (Z, A, Q, mu, _), begun = now, now.done > 0
    J, E = jnp.where(begun, problem.rank_prox(A, mu), A), problem.error_prox(Q, mu / problem.lam)
    E = jnp.where(begun, E, 0)
    grown = jnp.where(begun, jnp.minimum(problem.gamma * mu, problem.mu_max), mu)
    return State(Z, J, E, mu * (J - A), mu * (Q - E), grown)


def _step(problem: Problem, now: Arguments) -> Arguments:
    Z, _, _, Y1, Y2, mu = update_z(problem, _state(problem, now))
    Z, data = loops.keep(Z), problem.data
    return Arguments(Z, Z - Y1 / mu, data.X - data.times(Z) + Y2 / mu, mu, now.done + 1)


def solve_reversible(
    options: Options, X: Array, J: Array, numbers: Numbers, status: Array
) -> Solution:
    """Solve a screened problem from the start J, in a way that reverse mode can follow."""
    problem = make_problem(dense_form(X), numbers, options, exact=is_small(len(J)))
    if options.rank == "logdet" and worth_float32(X, options) and not is_small(len(J)):
        # What the prox removes is a correction, and float32 serves for its derivative.
        prox = Partial(functools.partial(polynomial_prox, jnp.float32), accuracy(numbers.tol))
        problem = problem._replace(rank_prox=prox)
    first = Arguments(J, J, jnp.zeros_like(X), numbers.mu0, jnp.zeros_like(status))
    run = monitor.run_alm(
        problem,
        monitor.begin(first, status, options, X.dtype),
        numbers.tol,
        options,
        objective(numbers.lam, options),
        noise=monitor.noise(X, svd(lax.stop_gradient(X))[1]),
        block=memory.gradient_block(X.shape, X.dtype, options.max_iter),
        step=functools.partial(_step, problem),
        view=functools.partial(_state, problem),
    )
    last = _state(problem, run.state)
    return monitor.conclude(problem, Run(last, *run[1:]), last.Z, last.E)
