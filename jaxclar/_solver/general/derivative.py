"""The derivative of a minimum, from the condition that a step of ADMM leaves it where it is.

It needs none of the iterations that led there. Linearised, that condition is solved by the same
step again, so a gradient costs about as many iterations as the minimum did, and no decomposition.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxclar._arrays.backend import Array
from jaxclar._arrays.numerics import divide, epsilon, root, with_slope
from jaxclar._solver import admm, loop
from jaxclar._solver.admm import Split
from jaxclar._solver.general.maps import along, columns_through
from jaxclar._solver.general.problem import Problem
from jaxclar._solver.general.statement import Statement, constant_terms, terms_of
from jaxclar._status import Status


def _norm(tree: Any) -> Array:
    return root(sum(jnp.sum(A * A) for A in jax.tree.leaves(tree)))


def horizon(n_iter: Array, tol: Array, max_iter: int) -> Array:
    """Return how many steps the derivative may take, after a minimum that took `n_iter`.

    Near a kink there are directions that the minimum itself has not settled, and along those the
    derivative would grow without end. A warm start hides the true count, so `tol` gives a floor.
    """
    return jnp.minimum(jnp.maximum(2.0 * n_iter, 3 / jnp.sqrt(tol)), 2 * max_iter).astype(jnp.int32)


def _solve_linear(function: Callable[[Any], Any], right: Any, tol: Array, max_iter: Array) -> Any:
    """Solve function(x) = right, where x + function(x) is a step that contracts."""
    size = _norm(right)

    def advance(x: Any) -> tuple[Any, Array]:
        residual = jax.tree.map(jnp.subtract, function(x), right)
        return jax.tree.map(jnp.add, x, residual), divide(_norm(residual), size)

    run = loop.begin(jax.tree.map(jnp.negative, right), jnp.int32(Status.MAX_ITER), size.dtype)
    return loop.iterate(run, advance, jnp.maximum(tol, 64 * epsilon(size)), max_iter).state


def _turning_basis(
    problem: Problem, statement: Statement, inputs: Any, like: list[Array], v: int
) -> Array:
    """Return the basis W that a variable is held in, with the derivative that the data give it.

    If the product is L = U diag(s) W', then W gains the part of dL' U / s that lies outside it.
    """
    term, product = problem.bases[v]
    W, zeros = product.W, [jnp.zeros_like(V) for V in like]
    if W.shape[0] == W.shape[1]:
        return W
    pull = jax.vjp(
        functools.partial(statement.argument, inputs, zeros, problem.forms[term], v), zeros[v]
    )[1]
    scaled = product.U[:, : len(product.s)] * divide(1.0, product.s)[None, :]
    axes = product.argument_axis, product.variable_axis
    turned = columns_through(lambda R: pull(R)[0], scaled, problem.system.offsets[term], *axes)
    return with_slope(W, turned - W @ (W.T @ turned))


@jax.custom_jvp
def to_first_order(inputs: Any) -> Any:
    """Return the inputs of a derivative, which must not be differentiated in turn."""
    return inputs


@to_first_order.defjvp
def _refuse_second_order(primals: Any, tangents: Any) -> Any:
    raise ValueError("minimise has first derivatives only")


def moving_minimum(
    problem: Problem,
    statement: Statement,
    like: list[Array],
    found: tuple[list[Array], list[Split]],
    tol: Array,
    max_iter: Array,
    inputs: Any,
) -> tuple[list[Array], Array]:
    """Return the variables and the objective as functions of the inputs, to first order."""
    (held, splits), forms, system = found, problem.forms, problem.system
    bases = {v: _turning_basis(problem, statement, inputs, like, v) for v in problem.bases}

    def expand(held: list[Array]) -> list[Array]:
        whole = {
            v: along(W, held[v], problem.bases[v].product.variable_axis) for v, W in bases.items()
        }
        return [whole.get(v, V) for v, V in enumerate(held)]

    def arguments(held: list[Array]) -> tuple[list[Array], Any]:
        objective = statement(inputs, expand(held))
        whole = [objective.terms[form.places[0]][1] for form in forms]
        bare = [
            A if form.bare is None else held[form.bare]
            for form, A in zip(forms, whole, strict=True)
        ]
        return bare, objective

    # To first order, a change of the maps is a change of the offsets, and a force on the variables.
    moved, pull, objective = jax.vjp(arguments, held, has_aux=True)
    terms, at = terms_of(objective, forms), dict(zip(problem.copied, splits, strict=True))
    fixed = lax.stop_gradient(moved)
    multipliers = [
        at[i].Y if i in at else term.mu_if_quadratic * fixed[i] for i, term in enumerate(terms)
    ]
    forces = [with_slope(0 * f, -f) for f in pull(multipliers)[0]]
    changed = system._replace(offsets=list(map(with_slope, system.offsets, moved)), forces=forces)
    changed = changed._replace(reduction=jnp.clip(tol / 100, 16 * epsilon(tol), system.reduction))
    # Here a step starts with the proxes, so those that would end it change nothing.
    step = problem._replace(system=changed).stepper([lambda Q, mu: Q] * len(splits))

    # Weighted like this, the step contracts in the plain norm, and so does its transpose.
    weights = problem.weights([split.mu for split in splits])
    scales = (
        [system.scaling(v, weights) ** 0.5 for v in range(len(held))],
        [split.mu**0.5 for split in splits],
    )
    scales = jax.tree.map(lambda scale: jnp.where(scale > 0, scale, 1), scales)

    def change_in_a_step(scaled: Any) -> Any:
        variables, Qs = jax.tree.map(jnp.divide, scaled, scales)
        copies = [terms[i].prox(Q, at[i].mu) for i, Q in zip(at, Qs, strict=True)]
        now = [
            Split(J, old.mu * (Q - J), old.mu) for J, Q, old in zip(copies, Qs, splits, strict=True)
        ]
        variables, _, after = step(variables, now)
        new = variables, [split.J for split in after]
        return jax.tree.map(lambda a, scale, b: a * scale - b, new, scales, scaled)

    def solve(function: Any, right: Any) -> Any:
        return _solve_linear(function, right, tol, max_iter)

    Qs = [admm.prox_argument(split, split.J) for split in splits]
    point = lax.custom_root(
        change_in_a_step,
        jax.tree.map(jnp.multiply, (held, Qs), scales),
        lambda _, guess: guess,
        lambda function, right: lax.custom_linear_solve(function, right, solve, solve),
    )
    variables = expand(jax.tree.map(jnp.divide, point[0], scales[0]))

    # The objective is flat in the variables, so it changes only as the Lagrangian does.
    total = sum(penalty._value(A) for penalty, A in constant_terms(objective, forms))
    for i, term in enumerate(terms):
        if i not in at:
            total += term.penalty._value(moved[i])
            continue
        # The parameters of a constraint act only through its prox.
        J = (
            term.prox(admm.prox_argument(at[i], at[i].J), at[i].mu)
            if term.may_constrain
            else at[i].J
        )
        total += term.penalty._value(J) + jnp.sum(at[i].Y * (moved[i] - J))
    return variables, total
