"""Run ADMM with a mu for each term, which sets itself, until the residuals are small.

The iterations go in windows, within which every mu is fixed. The windows grow, so mu changes ever
more rarely, as the proofs of convergence need. Every rule here is a ratio of like quantities, so
the units of the data and of the objective cancel.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array
from jaxclar._arrays.numerics import divide, epsilon, length, root
from jaxclar._solver import loop
from jaxclar._solver.admm import Split
from jaxclar._solver.general.problem import Problem
from jaxclar._status import Status, first_status

_EARLY = 10  # iterations from a cold start, in which mu finds its order of magnitude
_MOST_CHANGE = 10  # the factor by which a mu may move between windows


class Residuals(NamedTuple):
    """How far an iterate is from the conditions for a minimum. Both are relative."""

    primal: Array  # the copies differ from the arguments
    dual: Array  # the multipliers' pulls on the variables do not cancel


class History(NamedTuple):
    """One entry an iteration, `max_iter` in all, with NaN after the last one that ran."""

    objective: Array
    residuals: Residuals


class Iterate(NamedTuple):
    """What an iteration hands on."""

    variables: list[Array]
    splits: list[Split]
    gaps: Array  # for each copy, its distance from the argument that was last fitted to it
    moved: Array  # without any copy, the relative change of the variables
    path: Array  # the sum of the gaps in this window, weighted as in `_weighted`


class Gauge(NamedTuple):
    """What a gap of 1 means for each copy. That changes slowly, so it is renewed between windows."""

    J: Array  # the norm of the copy
    Y: Array  # and of its multiplier
    cost: Array  # by how much the term exceeds its tangent at the copy
    breach: Array  # by what share of its size the argument breaks a constraint
    objective: Array  # the sum of the terms' absolute values
    total: Array  # the sum of the values themselves


def _norms(arrays: Any, dtype: Any) -> Array:
    return jnp.array([length(A) for A in arrays], dtype)


def _mus(splits: list[Split], dtype: Any) -> Array:
    return jnp.array([split.mu for split in splits], dtype)


def typical_sizes(problem: Problem, start: list[Array]) -> Array:
    """Return the norm that each copied argument would have if the variables matched the offsets."""
    maps, dtype = problem.system.maps, start[0].dtype
    offsets = _norms(problem.system.offsets, dtype)

    def size_of(v: int) -> Array:
        matched = (divide(b, root(one[v].gain)) for one, b in zip(maps, offsets, strict=True) if v in one)
        size = sum(matched, length(start[v]))
        return jnp.where(size > 0, size, 1)

    sizes = [size_of(v) for v in range(len(start))]
    totals = [offsets[i] + sum(sizes[v] * A.gain**0.5 for v, A in maps[i].items()) for i in problem.copied]
    return jnp.where(jnp.array(totals, dtype) > 0, jnp.array(totals, dtype), 1)


def _weighted(gaps: Array, mus: Array) -> Array:
    """Return the norm in which a step of ADMM contracts, if the problem is convex."""
    return jnp.sqrt(mus @ gaps**2)


def _share(part: Array, whole: Array) -> Array:
    """Return part / whole, which stays finite where the whole is 0."""
    least = jnp.maximum(epsilon(part) * part, jnp.finfo(part.dtype).tiny)
    return part / jnp.maximum(whole, least)


def _rough_gauge(now: Iterate, objective: Array) -> Gauge:
    """Return a gauge from norms alone, which says that the gaps cost |Y| and break nothing."""
    J, Y = (_norms([split[part] for split in now.splits], objective.dtype) for part in (0, 1))
    return Gauge(J, Y, Y, 0 * Y, objective, objective)


def _gauge(problem: Problem, now: Iterate) -> Gauge:
    values = problem.values(now.variables, now.splits)
    rough = _rough_gauge(now, problem.constant + sum(values, 0 * now.moved))
    costs, breaches = [], []
    for j, (i, split) in enumerate(zip(problem.copied, now.splits, strict=True)):
        term, A = problem.terms[i], problem.system.argument(i, now.variables)
        if term.penalty._own:  # If only its prox is known, it counts as a norm.
            values[i] = jnp.where(jnp.isnan(values[i]), jnp.sum(split.J * split.Y), values[i])
        if term.penalty._is_convex and term.penalty._degree == 1:  # A norm's tangent is <Y, A>.
            costs.append(_share(abs(values[i] - jnp.sum(split.Y * A)), now.gaps[j]))
        else:
            costs.append(rough.Y[j])
        size = jnp.maximum(rough.J[j], length(problem.system.offsets[i]))
        breaches.append(_share(term.breach(A, now.gaps[j]), now.gaps[j] * size))
    cost, breach = (jnp.array(one, rough.J.dtype) for one in (costs, breaches))
    return rough._replace(cost=cost, breach=breach, objective=sum(map(abs, values)))


def _residuals(now: Iterate, gauge: Gauge, sizes: Array) -> Residuals:
    """Estimate by what share the objective can be above its minimum, with a margin of 2.

    A gap raises its term above the tangent. It also leaves a pull of mu times the gap on the
    variables, which is worth that times the way that J has still to go. That is taken as |J|, or as
    little as a tenth of it where J would need thousands of steps to cover more.
    """
    # A share of nothing is never small, so where only rounding is left, that has to be enough.
    rounding = 8 * epsilon(sizes) * jnp.maximum(sizes, gauge.J)
    beyond = jnp.maximum(now.gaps - rounding, 0)
    pull = _mus(now.splits, sizes.dtype) * jnp.clip(3000 * now.gaps, gauge.J / 10, gauge.J)
    gaps = jnp.where(gauge.objective <= rounding @ (gauge.cost + pull), beyond, now.gaps)
    primal = _share(gaps @ gauge.cost, gauge.objective)
    dual = _share(gaps @ pull, gauge.objective)
    breach = (beyond * gauge.breach).max(initial=0)
    return Residuals(2 * jnp.maximum(primal, breach), dual + now.moved)


def _next_mus(new: Iterate, dJ: Array, dY: Array, gauge: Gauge, sizes: Array, is_early: Array) -> Array:
    """Return the mu that weighs each copy's remaining way as much as its multiplier's.

    From a cold start those ways are about |J| and |Y|. Later, how far each moved in the last window
    says more, but erratically, so mu goes only half of the way to that ratio.
    """
    eps, mus, sizes = epsilon(sizes), _mus(new.splits, sizes.dtype), jnp.maximum(sizes, gauge.J)
    late = jnp.sqrt((dY / mus + 16 * eps * sizes) / (dJ + 16 * eps * sizes))
    early = (gauge.Y / mus + eps * sizes) / (jnp.maximum(gauge.J, new.gaps / 10) + eps * sizes)
    factor = jnp.clip(jnp.where(is_early, early, late), 1 / _MOST_CHANGE, _MOST_CHANGE)
    # Beyond this range, rounding would drown the copy or the multiplier in their sum J + Y / mu.
    pull = jnp.maximum(gauge.Y, gauge.objective / sizes)
    highest = pull / jnp.maximum(eps**0.5 * sizes, eps ** (1 / 3) * gauge.J)
    return jnp.where(pull > 0, jnp.clip(mus * factor, eps**0.5 * pull / sizes, highest), mus)


class _Window(NamedTuple):
    run: loop.Run[Iterate]
    gauge: Gauge
    least: Array  # for each copy, a mu below which the iteration was seen to go round in circles
    gap: Array  # the largest residual at the end of the last window


def cold_splits(problem: Problem, variables: list[Array], sizes: Array) -> list[Split]:
    """Start each copy at its argument, with the mu that makes its typical size worth the objective."""
    terms = zip(problem.terms, problem.forms, problem.system.offsets, strict=True)
    total = sum(abs(term.penalty._value(b)) for term, form, b in terms if not form.is_bare)
    total = jnp.where(total > 0, total, 1)
    arguments = [problem.system.argument(i, variables) for i in problem.copied]
    return [Split(A, 0 * A, total / size / size) for A, size in zip(arguments, sizes, strict=True)]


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
    dtype, step, sizes = tol.dtype, problem.stepper(), typical_sizes(problem, variables)
    early = 0 if splits is not None or not problem.copied else _EARLY
    splits = cold_splits(problem, variables, sizes) if splits is None else splits
    is_convex = jnp.array([problem.terms[i].penalty._is_convex for i in problem.copied], bool)

    def advance(old: Iterate) -> Iterate:
        variables, arguments, splits = step(old.variables, old.splits)
        gaps = _norms([A - split.J for A, split in zip(arguments, old.splits, strict=True)], dtype)
        moved = old.moved
        if not splits:
            change = _norms([a - b for a, b in zip(variables, old.variables, strict=True)], dtype)
            moved = divide(change, _norms(variables, dtype)).max()
        return Iterate(variables, splits, gaps, moved, old.path + _weighted(gaps, _mus(splits, dtype)))

    def record(now: Iterate, _: Array) -> History:
        gauge = _gauge(problem, now)
        return History(gauge.total, _residuals(now, gauge, sizes))

    def window(before: _Window) -> _Window:
        done, old = before.run.n_iter, before.run.state
        is_early = done < early
        end = jnp.minimum(done + jnp.where(is_early, 2, jnp.maximum(4, done // 4)), max_iter)

        def measured(now: Iterate) -> tuple[Iterate, Array]:
            new = advance(now)
            return new, jnp.maximum(*_residuals(new, before.gauge, sizes))

        # The window ends as soon as the old gauge says so, but only a new one can end the run.
        fresh = old._replace(path=0 * old.path)
        rows = record if history else None
        run = loop.iterate(before.run._replace(state=fresh), measured, jnp.where(is_early, 0, tol), end, min_iter=2, record=rows)
        new, is_open = run.state, (run.n_iter < early) & (run.n_iter < max_iter)
        gauge = loops.branch(
            is_open, lambda: _rough_gauge(new, before.gauge.objective), lambda: _gauge(problem, new)
        )
        gap = jnp.maximum(*_residuals(new, gauge, sizes))
        status = first_status(
            (~jnp.isfinite(gap + gauge.objective), Status.DIVERGED),
            ((gap < tol) & ~is_open & (run.n_iter > 1), Status.CONVERGED),
            default=Status.MAX_ITER,
        )

        pairs, mus = [*zip(new.splits, old.splits, strict=True)], _mus(new.splits, dtype)
        dJ, dY = (_norms([a[part] - b[part] for a, b in pairs], dtype) for part in (0, 1))
        # A penalty that is not convex needs a mu above its curvature, which nobody has told us.
        is_circling = _weighted(dJ + dY / mus, mus) < new.path / 2
        is_stuck = is_circling & (gap > before.gap / 2) & ~is_early
        least = jnp.where(is_stuck & ~is_convex, 2 * mus, before.least)
        goes_on = (status == int(Status.MAX_ITER)) & (run.n_iter == end) & (end < max_iter)
        mus = jnp.where(goes_on, jnp.maximum(_next_mus(new, dJ, dY, gauge, sizes, is_early), least), mus)
        splits = [split._replace(mu=mu) for split, mu in zip(new.splits, mus, strict=True)]
        return _Window(run._replace(state=new._replace(splits=splits), status=status), gauge, least, gap)

    zero = jnp.zeros((), dtype)
    first = Iterate(variables, splits, 0 * sizes, zero, zero)
    blank = loop.blank_history(max_iter, dtype) if history else None
    run = loop.begin(first, status, dtype, History(blank, Residuals(blank, blank)) if history else None)
    gauge = _rough_gauge(first, jnp.sum(_mus(splits, dtype) * sizes**2) / max(len(splits), 1))
    opening = _Window(run, gauge, 0 * sizes, zero + jnp.inf)
    last = loops.while_loop(lambda now: loop.is_open(now.run, max_iter), window, opening)
    return last.run, last.gauge.total, _residuals(last.run.state, last.gauge, sizes)
