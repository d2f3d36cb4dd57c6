"""An iterate of Algorithm 1, held as what went into its two proxes and what they took off.

Steps 4 and 5 make each multiplier mu times what its prox removed. So J, E, Y1 and Y2 are implied,
and an iteration need not write them out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxclar._solver.alm import Problem, State, error_argument, grow, rank_argument, update_z


class Arguments(NamedTuple):
    """An iteration, up to its proxes."""

    Z: Array
    A: Array  # of the rank prox
    Q: Array  # of the error prox
    mu: Array  # of both
    grown: Array  # the penalty of the next iteration


class Removed(NamedTuple):
    """What the proxes took off. They may have worked it out in a narrower type."""

    A: Array  # A - J
    Q: Array  # Q - E


def first_arguments(J: Array, zero: Array, mu0: Array) -> Arguments:
    """Return the arguments that imply the first state when nothing is removed."""
    return Arguments(J, J, zero, mu0, mu0)


def state(now: Arguments, removed: Removed) -> State:
    """Return the variables as the paper has them."""
    return _state(now, removed, now.mu, now.grown)


def _state(now: Arguments, removed: Removed, weight: Array, mu: Array) -> State:
    D, K = (part.astype(now.Z.dtype) for part in removed)
    return State(now.Z, now.A - D, now.Q - K, -weight * D, weight * K, mu)


def next_arguments(problem: Problem, now: Arguments, removed: Removed) -> Arguments:
    """Update Z. The multipliers are in units of the penalty, which spares a division of each."""
    mu = now.grown
    new = update_z(problem, _state(now, removed, now.mu / mu, jnp.ones_like(mu)))
    A, Q = rank_argument(new), error_argument(problem, new)
    return Arguments(new.Z, A, Q, mu, grow(problem, mu))
