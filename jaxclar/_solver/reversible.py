"""Algorithm 1, held so that its derivative needs little memory and few products.

An iterate is the last arguments of the two proxes, so a backward pass keeps one m x n matrix of an
iteration, and where there is room it repeats none of the products.

Z is rotated by the right singular vectors V of X, and the constraint is multiplied by (XV)'. Any
fixed rotation is a valid change of variables, so V needs no derivative. In these coordinates the
rounding of a product stays in proportion to each singular value, so float32 serves the derivative.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclar._arrays import loops
from jaxclar._arrays.numerics import svd, with_slope
from jaxclar._penalties.base import Leeway, Penalty
from jaxclar._solver import footprint, implied, monitor
from jaxclar._solver.alm import Problem, State
from jaxclar._solver.forms import Normal, Rotated
from jaxclar._solver.implied import Arguments, Removed
from jaxclar._solver.model import Model
from jaxclar._solver.problem import (
    accuracy,
    is_small,
    make_problem,
    objective,
    worth_float32,
)
from jaxclar._solver.solution import Numbers, Options, Solution


class RotatedData(NamedTuple):
    """Two copies of XV: an exact one for the values, and a rough one for the derivative.

    Transposes are stored, since a CPU multiplies by them faster.
    """

    Vt: Array
    exact: Array  # (m, min(m, n)): any further columns are zero
    exact_t: Array
    rough: Array  # (m, n)
    rough_t: Array  # with no derivative
    gram: Array  # (XV)'XV, rough


class ReversibleIterate(NamedTuple):
    """The rotated iterate, and the argument of the error prox in the paper's coordinates."""

    arguments: Arguments
    Q: Array
    rough: Array  # Q again, with its derivative
    # How many iterations have run. A constant flag for the first one would belong to no mesh, and
    # so break `vmap` along an explicit axis.
    done: Array


def rough_dtype(X: Array, model: Model) -> Any:
    """Return the type in which a derivative multiplies by the data."""
    only_clips = model.norm._is_entrywise and model.norm._degree == 1  # so float32 loses nothing
    return jnp.float32 if only_clips and _is_narrowed(X, model) else X.dtype


def _is_narrowed(X: Array, model: Model) -> bool:
    return worth_float32(X, model) and not is_small(X.shape[1])


def _rotate(X: Array, U: Array, s: Array, V: Array, dtype: Any) -> RotatedData:
    exact = U * s[None, :]
    whole = with_slope(_extend(exact.T, len(V)).T, X @ V)
    rough, gram = whole.astype(dtype), (whole.T @ whole).astype(dtype)
    return RotatedData(V.T, exact, exact.T, rough, lax.stop_gradient(rough.T), gram)


def _extend(A: Array, rows: int) -> Array:
    return jnp.pad(A, ((0, rows - len(A)), (0, 0)))


def _inner(A: Array, B: Array) -> Array:
    """Return A'B, without a transposed copy of A that a derivative would have to turn back."""
    return jnp.tensordot(A, B, (0, 0))


def _removed_rank(problem: Problem, now: ReversibleIterate) -> Array:
    A, mu = now.arguments.A, now.arguments.mu
    return jnp.where(now.done > 0, A - problem.rank_prox(A, mu), 0)


def _removed_error(problem: Problem, norm: Penalty, now: ReversibleIterate, Q: Array) -> Array:
    removed = norm._removed(Q, now.arguments.mu / problem.lam)
    return removed if norm._is_entrywise else jnp.where(now.done > 0, removed, 0)


def _allow_for_data(
    problem: Problem, data: RotatedData, now: ReversibleIterate, new: Arguments
) -> Arguments:
    """Add the derivative through X'X, which `update_z` held fixed.

    X'X acts on the last Z in E and on the new one in the update, so only the move between counts.
    """
    last = jnp.where(now.done > 0, now.arguments.Z, data.Vt)  # E = 0 goes with Z = I
    move = loops.keep(lax.stop_gradient(last - new.Z).astype(data.gram.dtype))
    drift = problem.data.ridge(data.gram @ move, jnp.zeros_like(last))
    Z, A, Q = new.Z + drift, new.A + drift, new.Q - problem.data.times(drift)
    return new._replace(Z=with_slope(new.Z, Z), A=with_slope(new.A, A), Q=with_slope(new.Q, Q))


def _step(
    problem: Problem, norm: Penalty, data: RotatedData, now: ReversibleIterate
) -> ReversibleIterate:
    old, dtype = now.arguments, data.rough.dtype
    K, rough = (_removed_error(problem, norm, now, Q) for Q in (now.Q, now.rough))
    pull = _extend(loops.keep(lax.stop_gradient(data.exact_t @ K)), len(old.Z))
    taken = Removed(_removed_rank(problem, now), with_slope(pull, _inner(data.rough, rough)))
    new = _allow_for_data(problem, data, now, implied.next_arguments(problem, old, taken))

    rest, ratio = data.Vt - new.Z, old.mu / new.mu
    Q = lax.stop_gradient(data.exact @ rest[: len(data.exact_t)] + ratio * K)
    by_data = data.rough @ loops.keep(lax.stop_gradient(rest).astype(dtype))
    rough = by_data + _inner(data.rough_t, rest.astype(dtype)) + ratio.astype(dtype) * rough
    return ReversibleIterate(new, Q, with_slope(Q.astype(dtype), rough), now.done + 1)


def _view(problem: Problem, norm: Penalty, now: ReversibleIterate) -> State:
    """Return the state, with E and Y2 whole."""
    Q = with_slope(now.Q, now.rough)
    taken = Removed(_removed_rank(problem, now), _removed_error(problem, norm, now, Q))
    return implied.state(now.arguments._replace(Q=Q), taken)


def solve_reversible(
    options: Options, X: Array, J: Array, numbers: Numbers, status: Array
) -> Solution:
    """Solve a screened problem from the start J, in a way that reverse mode can follow."""
    (m, n), fixed, model, norm = X.shape, lax.stop_gradient(X), numbers.model, numbers.model.norm
    U, s, V = svd(fixed, full=m < n)
    t = jnp.pad(s * s, (0, n - len(s)))
    problem = make_problem(Normal(t[:, None] * V.T, t), numbers, shortcuts=not is_small(n))
    (rank,), rank_prox = model.copies, problem.rank_prox
    if not rank._ignores_left_rotation:
        problem = problem._replace(rank_prox=lambda A, mu: V.T @ rank_prox(V @ A, mu))
    elif _is_narrowed(X, model):
        # What the prox removes is a correction, and float32 serves for its derivative.
        leeway = Leeway(accuracy(numbers.tol), dtype=jnp.float32)
        problem = problem._replace(rank_prox=functools.partial(rank._prox, leeway=leeway))
    data = _rotate(X, U, s, V, rough_dtype(X, model))
    whole = problem._replace(data=Rotated(fixed, s, U))
    view = functools.partial(_view, problem, norm)

    start = implied.first_arguments(V.T @ J, jnp.zeros_like(J), numbers.mu0)
    first = ReversibleIterate(start, *map(jnp.zeros_like, (X, data.rough, status)))
    run = monitor.begin(first, status, options, X.dtype)
    step = functools.partial(_step, problem, norm, data)
    block = footprint.gradient_block(X.shape, X.dtype, data.rough.dtype, options.max_iter)
    held: Any = dict(noise=monitor.noise(X, s), block=block, step=step, view=view)
    run = monitor.run_alm(whole, run, numbers.tol, options, objective(numbers), **held)
    last = view(run.state)
    ended: Any = run
    return monitor.conclude(whole, ended._replace(state=last), V @ last.Z, last.E)
