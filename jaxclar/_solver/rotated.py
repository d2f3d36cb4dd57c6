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
from jax.tree_util import Partial

from jaxclar._base.numerics import length, select, svd
from jaxclar._solver import monitor
from jaxclar._solver.alm import Problem, State, first_state, step, update_z
from jaxclar._solver.forms import Rotated
from jaxclar._solver.loop import Run
from jaxclar._solver.problem import accuracy, make_problem, objective, worth_float32
from jaxclar._solver.proxes.error_norms import prox_l1
from jaxclar._solver.proxes.polynomial import guarded_prox
from jaxclar._solver.solution import Numbers, Options, Solution


class Entries(NamedTuple):
    """The last argument of the l1 prox in the paper's coordinates. It implies E and Y2 there."""

    Q: Array  # (m, n)
    mu: Array  # the penalty at that time

    def kept(self, lam: Array) -> Array:
        """Q - E, which step 4 makes equal to Y2 / mu."""
        limit = (lam / self.mu).astype(self.Q.dtype)
        return jnp.clip(self.Q, -limit, limit)


class Iterate(NamedTuple):
    """The rotated state, and with the l1 norm what the rotation loses."""

    state: State
    entries: Entries | None


def _step(problem: Problem, U: Array, now: Iterate) -> Iterate:
    """`alm.step`, with the l1 prox worked out beforehand. U has the precision of its products."""
    (state, entries), data = now, problem.data
    if entries is None:
        return Iterate(step(problem, state), None)
    residual = data.X - data.times(update_z(problem, state).Z)
    carried = entries.kept(problem.lam) * (entries.mu / state.mu).astype(U.dtype)
    entries = Entries(U @ residual.astype(U.dtype) + carried, state.mu)
    kept = (U.T @ entries.kept(problem.lam)).astype(residual.dtype)
    return Iterate(step(problem._replace(error_prox=lambda Q, _: Q - kept), state), entries)


def _view(lam: Array, now: Iterate) -> State:
    """The state, with E and Y2 whole."""
    state, entries = _recast(now, lam.dtype)
    if entries is None:
        return state
    return state._replace(E=prox_l1(entries.Q, entries.mu / lam), Y2=entries.mu * entries.kept(lam))


def _recast(now: Iterate, dtype: Any) -> Iterate:
    entries = now.entries and now.entries._replace(Q=now.entries.Q.astype(dtype))
    return now._replace(entries=entries)


def _map_rows(function: Callable[[Array], Array], now: Iterate) -> Iterate:
    Z, J, _, Y1, _, _ = now.state
    return now._replace(state=now.state._replace(Z=function(Z), J=function(J), Y1=function(Y1)))


def _has_faded(rank: int, tol: Array, now: Iterate) -> Array:
    """Whether the rows in the null space of X are gone: nothing feeds them, and proxes shrink."""
    Z, J, _, Y1, _, mu = now.state
    left = length(Z[rank:]) + length(J[rank:]) + length(Y1[rank:]) / mu
    return left <= accuracy(tol) * length(Z)


def _float32_will_do(s: Array, tol: Array, now: Iterate) -> Array:
    """Whether rounding the products to float32 moves Z by less than a tenth of `tol`.

    They are all corrections: what the rank prox removes, and with l1 X - XZ and Y2 / mu.
    """
    Z, _, E, _, Y2, mu = now.state
    rounded = size = length(Z)
    if now.entries is not None:
        rounded += monitor.noise_gain(s) * (length(E) + length(Y2) / mu)
    in_range = (s[0] > 1e-12) & (s[0] < 1e12)
    return in_range & (float(jnp.finfo(jnp.float32).eps) * rounded < size * tol / 10)


def solve_rotated(
    options: Options, X: Array, J: Array, numbers: Numbers, status: Array
) -> Solution:
    """Solve a screened problem from the start J."""
    (m, n), lam, tol = X.shape, numbers.lam, numbers.tol
    U, s, V = svd(X, full=m < n)
    r, entrywise = len(s), options.norm == "l1"
    problem = make_problem(Rotated(s[:, None] * V[:, :r].T, s, None), numbers, options, False)
    whole = problem._replace(data=Rotated(X, s, U)) if entrywise else problem
    view = functools.partial(_view, lam)

    def iterate(run: Run[Iterate], dtype: Any, pause: Any = None) -> Run[Iterate]:
        """Go on with products in `dtype`."""
        local = problem
        if options.rank == "logdet":
            prox = Partial(functools.partial(guarded_prox, dtype=dtype), accuracy(tol))
            local = problem._replace(rank_prox=prox)
        return monitor.run_alm(
            whole,
            run._replace(state=_recast(run.state, dtype)),
            tol,
            options,
            objective(lam, options),
            noise=monitor.noise(X, s),
            pause=pause,
            step=functools.partial(_step, local, U.astype(dtype)),
            view=view,
        )

    entries = Entries(jnp.zeros_like(X), numbers.mu0) if entrywise else None
    first = Iterate(first_state(problem.data, V.T @ J, numbers.mu0), entries)
    run, wide = monitor.begin(first, status, options, X.dtype), 4 * r <= 3 * n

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

    last = view(run.state)
    E = last.E if entrywise else U @ last.E
    return monitor.conclude(whole, Run(last, *run[1:]), V @ last.Z, E)
