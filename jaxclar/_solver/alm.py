"""Algorithm 1 of the paper, one function an update.

It is the step of `admm.py` for the two constraints Z = J and X - XZ = E, under a mu that grows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxclar._arrays.meshes import in_any_mesh
from jaxclar._arrays.numerics import full_precision
from jaxclar._penalties.base import Prox
from jaxclar._solver import admm
from jaxclar._solver.admm import Split
from jaxclar._solver.forms import Form


class Problem(NamedTuple):
    """What stays fixed during the iteration, as a named tuple. `init` makes one from a model.

    Its `lam` and `gamma` are the paper's. The other fields hold the data and the penalties' proxes
    in the solver's own form, which may change.
    """

    data: Form
    lam: Array
    gamma: Array
    error_prox: Prox
    rank_prox: Prox
    mu_max: float = 1e15  # keeps a long run from overflowing float32
    unit: Array | float = 1.0  # of the data; X - XZ = E is divided by it


class State(NamedTuple):
    """The variables of Algorithm 1, as a named tuple.

    Attributes:
        Z: (n, n), the representation.
        J: (n, n), the copy of Z that carries the rank surrogate. With terms in `on_z` it is a
            stack, (copies, n, n), with one copy for each term, the rank's first.
        E: (m, n), the error.
        Y1: the multiplier of J = Z, shaped like J.
        Y2: (m, n), the multiplier of X = XZ + E.
        mu: the penalty.
    """

    Z: Array
    J: Array
    E: Array
    Y1: Array
    Y2: Array
    mu: Array


def first_state(data: Form, Z: Array, mu0: Array, copies: int = 0) -> State:
    """Start from Z, with no error and no multipliers. Several `copies` of it make a stack."""
    zero, J = jnp.zeros_like(data.X), jnp.stack([Z] * copies) if copies else Z
    return State(Z=Z, J=J, E=zero, Y1=jnp.zeros_like(J), Y2=zero, mu=mu0)


def split(state: State) -> Array:
    """Return J - Z, for each copy."""
    return state.J - jnp.broadcast_to(state.Z, state.J.shape)


def _copies(state: State) -> tuple[Split, Array]:
    """Return the constraint Z = J, and its left side. The paper's Y1 has the opposite sign."""
    return Split(state.J, -state.Y1, state.mu), jnp.broadcast_to(state.Z, state.J.shape)


def _error_split(problem: Problem, state: State) -> Split:
    return Split(state.E, state.Y2, state.mu / problem.unit**2)


def _error(problem: Problem, state: State) -> tuple[Split, Array]:
    """Return the constraint X - XZ = E, and its left side."""
    return _error_split(problem, state), problem.data.X - problem.data.times(state.Z)


def rank_argument(state: State) -> Array:
    """Return what the rank prox acts on."""
    return admm.prox_argument(*_copies(state))


def error_argument(problem: Problem, state: State) -> Array:
    """Return what the error prox acts on."""
    return admm.prox_argument(*_error(problem, state))


def grow(problem: Problem, mu: Array) -> Array:
    """Return the penalty of the next iteration."""
    return jnp.minimum(problem.gamma * mu, problem.mu_max)


@full_precision
def update_z(problem: Problem, state: State) -> State:
    """Equation (8): Z = (I + X'X)^-1 [X'(X - E + Y2 / mu) + J + Y1 / mu].

    Args:
        problem: from `init`.
        state: the current `State`.

    Returns:
        The state with a new Z.

    >>> from jaxclar import init
    >>> problem, state = init(jnp.eye(2), lam=1.0)
    >>> update_z(problem, state._replace(J=0 * state.J)).Z.round(3).tolist()
    [[0.5, 0.0], [0.0, 0.5]]
    """
    data, copies, error = problem.data, _copies(state)[0], _error_split(problem, state)
    return state._replace(Z=data.ridge(data.X - error.target, copies.target))


@in_any_mesh
@full_precision
def update_j(problem: Problem, state: State) -> State:
    """Equation (12): J = argmin logdet(I + J'J) + mu / 2 |J - (Z - Y1 / mu)|_F^2.

    Args:
        problem: from `init`.
        state: the current `State`.

    Returns:
        The state with a new J.

    >>> from jaxclar import init
    >>> problem, state = init(jnp.eye(2), lam=1.0)
    >>> round(float(update_j(problem, state).J[0, 0]), 3)
    0.171
    """
    return state._replace(J=admm.update_copy(*_copies(state), problem.rank_prox).J)


@full_precision
def update_e(problem: Problem, state: State) -> State:
    """Equations (13) to (15): E = argmin lam |E| + mu / 2 |E - (X - XZ + Y2 / mu)|_F^2.

    Args:
        problem: from `init`.
        state: the current `State`.

    Returns:
        The state with a new E.

    >>> from jaxclar import init
    >>> problem, state = init(jnp.eye(2), lam=1.0)
    >>> round(float(update_e(problem, state._replace(Z=0 * state.Z)).E[0, 0]), 3)
    0.167
    """

    def prox(Q: Array, mu: Array) -> Array:
        return problem.error_prox(Q, mu / problem.lam)

    return state._replace(E=admm.update_copy(*_error(problem, state), prox).J)


@full_precision
def update_multipliers(problem: Problem, state: State) -> State:
    """Steps 4 and 5: Y1 += mu (J - Z), Y2 += mu (X - XZ - E), and then mu *= gamma.

    Args:
        problem: from `init`.
        state: the current `State`.

    Returns:
        The state with new Y1, Y2 and mu.

    >>> from jaxclar import init
    >>> problem, state = init(jnp.eye(2), lam=1.0)
    >>> round(float(update_multipliers(problem, state).mu), 2)
    0.44
    """
    return state._replace(
        Y1=-admm.update_multiplier(*_copies(state)).Y,
        Y2=admm.update_multiplier(*_error(problem, state)).Y,
        mu=grow(problem, state.mu),
    )


def step(problem: Problem, state: State) -> State:
    """Run one iteration: update Z, J, E, and the multipliers.

    Args:
        problem: from `init`.
        state: the current `State`.

    Returns:
        The state with every variable updated.

    >>> from jaxclar import init
    >>> problem, state = init(jnp.eye(2), lam=1.0)
    >>> for _ in range(50):
    ...     state = step(problem, state)
    >>> bool(jnp.allclose(state.Z, state.J, atol=1e-3))
    True
    """
    for update in (update_z, update_j, update_e, update_multipliers):
        state = update(problem, state)
    return state
