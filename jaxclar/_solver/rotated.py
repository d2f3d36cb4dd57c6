"""The fast route for l1 and l21: Algorithm 1, held in the singular bases of X.

For X = U diag(s) V', the rows of Z, J and Y1 are turned by V', and those of E and Y2 by U'. No
update then needs a product by the data, except the l1 prox, which acts on the entries themselves.

A run has up to three phases: with float32 products, with the data's own precision, and without the
rows of Z in the null space of X. Each is a loop of its own, so that `vmap` runs no phase in vain.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxclar._base.numerics import length, select
from jaxclar._solver import monitor
from jaxclar._solver.alm import Problem, Prox, State, grow
from jaxclar._solver.bases import singular_bases
from jaxclar._solver.diagonal import SURROGATES
from jaxclar._solver.forms import Rotated
from jaxclar._solver.implied import (
    Arguments,
    Removed,
    first_arguments,
    implied_state,
    next_arguments,
)
from jaxclar._solver.loop import Run
from jaxclar._solver.problem import accuracy, is_large, make_problem, objective, worth_float32
from jaxclar._solver.proxes.error_norms import removed_l1
from jaxclar._solver.proxes.polynomial import correction
from jaxclar._solver.solution import Numbers, Options, Solution
from jaxclar._status import failed


class Iterate(NamedTuple):
    """The rotated iterate, and with the l1 norm what the rotation loses."""

    arguments: Arguments
    removed: Removed
    Q: Array | None  # (m, n), the argument of the l1 prox in the paper's coordinates


def _step(problem: Problem, remove: Prox, U: Array, Ut: Array, now: Iterate) -> Iterate:
    """One iteration, with its products in the precision of U.

    `remove` gives what the rank prox takes off. A CPU multiplies faster by a stored U'.
    """
    (old, removed, Q), data, lam = now, problem.data, problem.lam
    new = next_arguments(problem, old, removed)
    if Q is None:
        K = new.Q - problem.error_prox(new.Q, new.mu / lam)
    else:
        carried = removed_l1(Q, old.mu / lam) * (old.mu / new.mu).astype(U.dtype)
        Q = U @ (data.X - data.times(new.Z)).astype(U.dtype) + carried
        K = Ut @ removed_l1(Q, new.mu / lam)
    return Iterate(new, Removed(remove(new.A, new.mu).astype(U.dtype), K), Q)


def _step_from_identity(problem: Problem, shrink: Prox, run: Run[Iterate]) -> Run[Iterate]:
    """The first Z is I again. It leaves no error, and all its singular values shrink alike."""
    (first, removed, Q), going = run.state, ~failed(run.status)
    D = first.A * (1 - shrink(jnp.ones_like(first.mu), first.mu))
    state = Iterate(first._replace(grown=grow(problem, first.mu)), removed._replace(A=D), Q)
    return run._replace(
        state=state, n_iter=run.n_iter + going, change=jnp.where(going, 0, run.change)
    )


def _view(lam: Array, now: Iterate) -> State:
    """The state, with E and Y2 whole."""
    arguments, removed, Q = _recast(now, lam.dtype)
    if Q is not None:
        arguments = arguments._replace(Q=Q)
        removed = removed._replace(Q=removed_l1(Q, arguments.mu / lam))
    return implied_state(arguments, removed)


def _recast(now: Iterate, dtype: Any) -> Iterate:
    """Hold in `dtype` whatever comes from products."""
    arguments, (D, K), Q = now
    if Q is not None:
        K, Q = K.astype(dtype), Q.astype(dtype)
    return Iterate(arguments, Removed(D.astype(dtype), K), Q)


def _map_rows(function: Callable[[Array], Array], now: Iterate) -> Iterate:
    arguments, removed, Q = now
    arguments = arguments._replace(Z=function(arguments.Z), A=function(arguments.A))
    return Iterate(arguments, removed._replace(A=function(removed.A)), Q)


def _has_faded(rank: int, tol: Array, now: Iterate) -> Array:
    """Whether the rows in the null space of X are gone: nothing feeds them, and proxes shrink."""
    Z, J, _, Y1, _, mu = implied_state(now.arguments, now.removed)
    left = length(Z[rank:]) + length(J[rank:]) + length(Y1[rank:]) / mu
    return left <= accuracy(tol) * length(Z)


def _float32_will_do(s: Array, tol: Array, now: Iterate) -> Array:
    """Whether rounding the products to float32 moves Z by less than a tenth of `tol`.

    They are all corrections: what the rank prox removes, and with l1 X - XZ and Y2 / mu.
    """
    rounded = size = length(now.arguments.Z)
    if now.Q is not None:
        rounded += monitor.noise_gain(s) * (length(now.arguments.Q) + length(now.removed.Q))
    in_range = (s[0] > 1e-12) & (s[0] < 1e12)
    return in_range & (float(jnp.finfo(jnp.float32).eps) * rounded < size * tol / 10)


def solve_rotated(
    options: Options, X: Array, J: Array, numbers: Numbers, status: Array, identity: bool
) -> Solution:
    """Solve a screened problem from the start J, which may be known to be the `identity`."""
    lam, tol = numbers.lam, numbers.tol
    U, s, V = singular_bases(X, accuracy(tol))
    n, r, entrywise = len(V), len(s), options.norm == "l1"
    problem = make_problem(Rotated(s[:, None] * V[:, :r].T, s, None), numbers, options, False)
    whole = problem._replace(data=Rotated(X, s, U)) if entrywise else problem
    view = functools.partial(_view, lam)

    def iterate(run: Run[Iterate], dtype: Any, pause: Any = None) -> Run[Iterate]:
        """Go on with products in `dtype`."""

        def remove(A: Array, mu: Array) -> Array:
            if options.rank == "logdet":
                return correction(accuracy(tol), A, mu, dtype)
            return A - problem.rank_prox(A, mu)

        return monitor.run_alm(
            whole,
            run._replace(state=_recast(run.state, dtype)),
            tol,
            options,
            objective(lam, options),
            noise=monitor.noise(X, s),
            pause=pause,
            step=functools.partial(_step, problem, remove, U.astype(dtype), U.T.astype(dtype)),
            view=view,
        )

    start, zero = V.T @ J, jnp.zeros_like(problem.data.X)
    first = Iterate(
        first_arguments(start, zero, numbers.mu0),
        Removed(jnp.zeros_like(start), zero),
        jnp.zeros_like(X) if entrywise else None,
    )
    run, wide = monitor.begin(first, status, options, X.dtype), 4 * r <= 3 * n
    if identity and is_large(X) and not options.history:
        run = _step_from_identity(problem, SURROGATES[str(options.rank)][0], run)

    def faded(now: Iterate) -> Array:
        return _has_faded(r, tol, now) if wide else jnp.array(False)

    if worth_float32(X, options) and not options.differentiable:
        with jax.default_matmul_precision("highest"):  # a user's choice is for float32 data
            run = iterate(run, jnp.float32, lambda now: faded(now) | ~_float32_will_do(s, tol, now))
    run = iterate(run, X.dtype, faded)
    if wide:
        short = iterate(run._replace(state=_map_rows(lambda A: A[:r], run.state)), X.dtype)
        padded = _map_rows(lambda A: jnp.pad(A, ((0, n - r), (0, 0))), short.state)
        run = short._replace(state=select(short.n_iter > run.n_iter, padded, run.state))

    last, entries = implied_state(*run.state[:2]), view(run.state)
    E = entries.E if entrywise else U @ last.E
    found = monitor.conclude(problem, Run(last, *run[1:]), V @ last.Z, E)
    data = monitor.residuals(whole, entries, run.change).data  # the one that the rotation hides
    return found._replace(residuals=found.residuals._replace(data=data))
