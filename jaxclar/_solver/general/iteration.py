"""Run ADMM until the residuals are small.

The iterations go in windows, within which every mu and the gauge are fixed. The windows grow, so
mu changes ever more rarely, and the iteration can settle.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array
from jaxclar._arrays.numerics import divide
from jaxclar._solver import loop
from jaxclar._solver.admm import Split
from jaxclar._solver.general import mus
from jaxclar._solver.general.gauge import (
    Gauge,
    Iterate,
    Residuals,
    norms,
    residuals,
    rough_gauge,
    true_gauge,
)
from jaxclar._solver.general.problem import Problem
from jaxclar._status import Status, first_status

_EARLY = 10  # iterations from a cold start, in which mu finds its order of magnitude
_MIN_ITER = 2  # Only after a step is each multiplier a subgradient, which the residuals assume.


class History(NamedTuple):
    """One entry an iteration, `max_iter` in all, with NaN after the last one that ran."""

    objective: Array
    residuals: Residuals


class _Window(NamedTuple):
    run: loop.Run[Iterate]
    gauge: Gauge
    least: Array  # for each copy, a mu below which the iteration went round in circles
    residual: Array  # the larger of the two, at the end of the last window


def _advance(step: Any, old: Iterate) -> Iterate:
    variables, arguments, splits = step(old.variables, old.splits)
    dtype = old.gaps.dtype
    gaps = norms([A - split.J for A, split in zip(arguments, old.splits, strict=True)], dtype)
    if splits:
        return Iterate(variables, splits, gaps, old.moved)
    change = norms([a - b for a, b in zip(variables, old.variables, strict=True)], dtype)
    return Iterate(variables, splits, gaps, divide(change, norms(variables, dtype)).max())


def _least_mus(
    problem: Problem, before: _Window, run: loop.Run[Iterate], moved: Any, residual: Array
) -> Array:
    """Raise the floor under the mu of a term that is not convex, if the iteration goes in circles.

    Such a term needs a mu above its curvature, which nobody has told us. The sign of circles is
    that the residual stays, though the window as a whole led nowhere.
    """
    now, steps = run.state, (run.n_iter - before.run.n_iter).astype(residual.dtype)
    net = moved[0] + moved[1] / now.mus
    is_circling = now.mus @ net**2 < now.mus @ (steps * now.gaps / 2) ** 2
    is_convex = jnp.array([problem.terms[i].penalty._is_convex for i in problem.copied], bool)
    raised = jnp.where(is_convex | (residual < before.residual / 2), before.least, 2 * now.mus)
    return jnp.where(is_circling, raised, before.least / 1.5)


def iterate(
    problem: Problem,
    variables: list[Array],
    splits: list[Split] | None,
    status: Array,
    tol: Array,
    max_iter: int,
    history: bool,
) -> tuple[loop.Run[Iterate], Array, Residuals]:
    """Run from the variables, and from the splits of an earlier run if there are any.

    It returns the finished run, with its objective and its residuals.
    """
    step, of_all = problem.stepper(), mus.typical_sizes(problem, variables)
    sizes, scale = of_all[jnp.array(problem.copied, int)], mus.typical_objective(problem, of_all)
    early = min(_EARLY, max_iter) if splits is None and problem.copied else 0
    splits = mus.cold_splits(problem, variables, sizes, scale) if splits is None else splits

    def record(now: Iterate, _: Array) -> History:
        gauge = true_gauge(problem, now, scale)
        return History(gauge.objective, residuals(now, gauge, sizes))

    def window(before: _Window) -> _Window:
        def measured(old: Iterate) -> tuple[Iterate, Array]:
            new = _advance(step, old)
            return new, jnp.maximum(*residuals(new, before.gauge, sizes))

        # The old gauge may end a window before its time, but only a new one can end the run.
        done = before.run.n_iter
        is_early = done < early
        end = jnp.minimum(done + jnp.where(is_early, 2, jnp.maximum(4, done // 4)), max_iter)
        options: Any = dict(min_iter=_MIN_ITER, record=record if history else None)
        run = loop.iterate(before.run, measured, jnp.where(is_early, 0, tol), end, **options)

        now, may_stop = run.state, run.n_iter >= early
        gauge = loops.branch(
            may_stop, lambda: true_gauge(problem, now, scale), lambda: rough_gauge(now, scale)
        )
        primal, dual = residuals(now, gauge, sizes)
        residual = jnp.maximum(primal, dual)
        status = first_status(
            (~jnp.isfinite(residual + gauge.scale), Status.DIVERGED),
            ((residual < tol) & may_stop & (run.n_iter >= _MIN_ITER), Status.CONVERGED),
            default=Status.MAX_ITER,
        )
        run = run._replace(status=status)

        moved = mus.moves(before.run.state, now)
        least = jnp.where(is_early, 0, _least_mus(problem, before, run, moved, residual))
        wanted = jnp.maximum(mus.balanced(now, moved, gauge, sizes, is_early), least)
        # A lower mu would let a constraint slip further, where that is what holds the run up.
        wanted = jnp.maximum(wanted, jnp.where(now.gaps * gauge.breach > 10 * dual, now.mus, 0))
        is_due = loop.is_open(run, max_iter) & (run.n_iter == end)
        chosen = jnp.where(is_due, mus.within_precision(wanted, gauge, sizes), now.mus)
        splits = [split._replace(mu=mu) for split, mu in zip(now.splits, chosen, strict=True)]
        return _Window(run._replace(state=now._replace(splits=splits)), gauge, least, residual)

    first, rows = Iterate(variables, splits, 0 * sizes, 0 * scale), None
    if history:
        blank = loop.blank_history(max_iter, tol.dtype)
        rows = History(blank, Residuals(blank, blank))
    run = loop.begin(first, status, tol.dtype, rows)
    opening = _Window(run, rough_gauge(first, scale), 0 * sizes, run.change)
    last = loops.while_loop(lambda now: loop.is_open(now.run, max_iter), window, opening)
    return last.run, last.gauge.objective, residuals(last.run.state, last.gauge, sizes)
