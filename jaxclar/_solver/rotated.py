"""The fast route for robust norms: Algorithm 1, held in the singular bases of X.

For X = U diag(s) V', the rows of Z, J and Y1 are turned by V', and those of E and Y2 by U'. No
update then needs a product by the data, except a prox like l1's, which acts on the entries.

A run has up to three phases: with float32 products, with the data's own precision, and without the
rows of Z in the null space of X. Each is a loop of its own, so that `vmap` runs no phase in vain.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxclar._arrays.numerics import length, select
from jaxclar._penalties.base import Leeway, Penalty, Prox
from jaxclar._solver import implied, monitor
from jaxclar._solver.alm import Problem, State, grow
from jaxclar._solver.bases import singular_bases
from jaxclar._solver.forms import Rotated
from jaxclar._solver.implied import Arguments, Removed
from jaxclar._solver.loop import Run
from jaxclar._solver.problem import (
    accuracy,
    float32_will_do,
    is_large,
    make_problem,
    objective,
    worth_float32,
)
from jaxclar._solver.solution import Numbers, Options, Solution
from jaxclar._status import failed


class RotatedIterate(NamedTuple):
    """The rotated iterate. A norm that acts on the entries also needs them unrotated."""

    arguments: Arguments
    removed: Removed
    Q: Array | None  # (m, n), the argument of the error prox in the paper's coordinates


def _step(
    problem: Problem, norm: Penalty, remove: Prox, U: Array, Ut: Array, now: RotatedIterate
) -> RotatedIterate:
    """Run one iteration, with its products in the precision of U.

    `remove` gives what the rank prox takes off. A CPU multiplies faster by a stored U'.
    """
    old, Q, data, lam = now.arguments, now.Q, problem.data, problem.lam
    new = implied.next_arguments(problem, old, now.removed)
    if Q is None:
        K = new.Q - problem.error_prox(new.Q, new.mu / lam)
    else:
        carried = norm._removed(Q, old.mu / lam) * (old.mu / new.mu).astype(U.dtype)
        Q = U @ (data.X - data.times(new.Z)).astype(U.dtype) + carried
        K = Ut @ norm._removed(Q, new.mu / lam)
    return RotatedIterate(new, Removed(remove(new.A, new.mu).astype(U.dtype), K), Q)


def _step_from_identity(
    problem: Problem, shrink: Prox, run: Run[RotatedIterate]
) -> Run[RotatedIterate]:
    """Take the first step, whose Z is I again, so that all its singular values shrink alike."""
    (first, taken, Q), going = run.state, ~failed(run.status)
    D = first.A * (1 - shrink(jnp.ones_like(first.mu), first.mu))
    state = RotatedIterate(first._replace(grown=grow(problem, first.mu)), taken._replace(A=D), Q)
    change = jnp.where(going, 0, run.change)
    return run._replace(state=state, n_iter=run.n_iter + going, change=change)


def _view(norm: Penalty, lam: Array, now: RotatedIterate) -> State:
    """Return the state, with E and Y2 whole."""
    arguments, taken, Q = _recast(now, lam.dtype)
    if Q is not None:
        arguments = arguments._replace(Q=Q)
        taken = taken._replace(Q=norm._removed(Q, arguments.mu / lam))
    return implied.state(arguments, taken)


def _recast(now: RotatedIterate, dtype: Any) -> RotatedIterate:
    """Hold in `dtype` whatever comes from products."""
    arguments, (D, K), Q = now
    if Q is not None:
        K, Q = K.astype(dtype), Q.astype(dtype)
    return RotatedIterate(arguments, Removed(D.astype(dtype), K), Q)


def _map_rows(function: Callable[[Array], Array], now: RotatedIterate) -> RotatedIterate:
    arguments, taken, Q = now
    arguments = arguments._replace(Z=function(arguments.Z), A=function(arguments.A))
    return RotatedIterate(arguments, taken._replace(A=function(taken.A)), Q)


def _has_faded(rank: int, tol: Array, now: RotatedIterate) -> Array:
    """Return whether the rows in the null space of X, which keep shrinking, have vanished."""
    state = implied.state(now.arguments, now.removed)
    left = length(state.Z[rank:]) + length(state.J[rank:]) + length(state.Y1[rank:]) / state.mu
    return left <= accuracy(tol) * length(state.Z)


def _float32_will_do(s: Array, tol: Array, now: RotatedIterate) -> Array:
    """Return whether rounding the products to float32 moves Z by less than a tenth of `tol`.

    They are all corrections: what the rank prox removes, and with l1 X - XZ and Y2 / mu.
    """
    rounded = size = length(now.arguments.Z)
    if now.Q is not None:
        rounded += monitor.noise_gain(s) * (length(now.arguments.Q) + length(now.removed.Q))
    in_range = (s[0] > 1e-12) & (s[0] < 1e12)
    return in_range & float32_will_do(tol, rounded / size)


def solve_rotated(
    options: Options, X: Array, J: Array, numbers: Numbers, status: Array, identity: bool
) -> Solution:
    """Solve a screened problem from the start J, which may be known to be the `identity`."""
    lam, tol, norm, (rank,) = numbers.lam, numbers.tol, numbers.model.norm, numbers.model.copies
    U, s, V = singular_bases(X, accuracy(tol))
    n, r, entrywise = len(V), len(s), norm._is_entrywise
    problem = make_problem(Rotated(s[:, None] * V[:, :r].T, s, None), numbers, True)
    whole = problem._replace(data=Rotated(X, s, U)) if entrywise else problem
    view = functools.partial(_view, norm, lam)

    def iterate(run: Run[RotatedIterate], dtype: Any, pause: Any = None) -> Run[RotatedIterate]:
        """Go on with products in `dtype`."""

        def remove(A: Array, mu: Array) -> Array:
            return rank._removed(A, mu, Leeway(accuracy(tol), dtype=dtype))

        step = functools.partial(_step, problem, norm, remove, U.astype(dtype), U.T.astype(dtype))
        run = run._replace(state=_recast(run.state, dtype))
        held: Any = dict(noise=monitor.noise(X, s), pause=pause, step=step, view=view)
        return monitor.run_alm(whole, run, tol, options, objective(numbers), **held)

    start, zero = V.T @ J, jnp.zeros_like(problem.data.X)
    arguments = implied.first_arguments(start, zero, numbers.mu0)
    Q = jnp.zeros_like(X) if entrywise else None
    first = RotatedIterate(arguments, Removed(jnp.zeros_like(start), zero), Q)
    run, wide = monitor.begin(first, status, options, X.dtype), 4 * r <= 3 * n
    if identity and is_large(X) and rank._is_isotropic and not options.history:
        run = _step_from_identity(problem, rank._shrink, run)

    def faded(now: RotatedIterate) -> Array:
        return _has_faded(r, tol, now) if wide else jnp.array(False)

    if worth_float32(X, numbers.model) and not options.differentiable:
        with jax.default_matmul_precision("highest"):  # a user's choice is for float32 data
            run = iterate(run, jnp.float32, lambda now: faded(now) | ~_float32_will_do(s, tol, now))
    run = iterate(run, X.dtype, faded)
    if wide:
        short = iterate(run._replace(state=_map_rows(lambda A: A[:r], run.state)), X.dtype)
        padded = _map_rows(lambda A: jnp.pad(A, ((0, n - r), (0, 0))), short.state)
        run = short._replace(state=select(short.n_iter > run.n_iter, padded, run.state))

    last, entries = implied.state(run.state.arguments, run.state.removed), view(run.state)
    E = entries.E if entrywise else U @ last.E
    ended: Any = run
    found = monitor.conclude(problem, ended._replace(state=last), V @ last.Z, E)
    data = monitor.residuals(whole, entries, run.change).data  # needs all of E
    return found._replace(residuals=found.residuals._replace(data=data))
