"""How far an iterate of `minimise` is from the minimum.

An iteration measures only its gaps: how far each argument came to lie from its copy. A `Gauge`
turns those into shares of the objective, so that no unit and no weight changes what `tol` means.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxclar._arrays.backend import Array
from jaxclar._arrays.numerics import epsilon, length
from jaxclar._solver.admm import Split
from jaxclar._solver.general.problem import Problem

_HORIZON = 3000  # steps at its present speed, which a copy is taken to have still to go


class Residuals(NamedTuple):
    """How far an iterate is from the conditions for a minimum. Both are relative."""

    primal: Array  # the copies differ from the arguments
    dual: Array  # the multipliers' pulls on the variables do not cancel


class Iterate(NamedTuple):
    """What an iteration hands on."""

    variables: list[Array]
    splits: list[Split]
    gaps: Array  # for each copy, its distance from the argument that was last fitted to it
    moved: Array  # if no term has a copy, the relative change of the variables

    @property
    def mus(self) -> Array:
        return jnp.array([split.mu for split in self.splits], self.gaps.dtype)


class Gauge(NamedTuple):
    """What a gap of 1 means for each copy. That changes slowly, so it is seldom renewed."""

    J: Array  # the norm of the copy
    Y: Array  # and of its multiplier
    cost: Array  # by how much the term exceeds its tangent at the copy
    breach: Array  # by what share of its size the argument breaks a constraint
    scale: Array  # the sum of the terms' absolute values
    objective: Array


def norms(arrays: Any, dtype: Any) -> Array:
    """Return the norm of each array, as a vector."""
    return jnp.array([length(A) for A in arrays], dtype)


def _share(part: Array, whole: Array) -> Array:
    """Return part / whole, which stays finite where the whole is 0."""
    least = jnp.maximum(epsilon(part) * part, jnp.finfo(part.dtype).tiny)
    return part / jnp.maximum(whole, least)


def rough_gauge(now: Iterate, scale: Array) -> Gauge:
    """Return a gauge that evaluates no penalty. To it a gap costs |Y|, and breaks nothing."""
    J = norms([split.J for split in now.splits], scale.dtype)
    Y = norms([split.Y for split in now.splits], scale.dtype)
    return Gauge(J, Y, Y, 0 * Y, scale, scale)


def true_gauge(problem: Problem, now: Iterate, typical: Array) -> Gauge:
    """Return the gauge from each term's value. Below the rounding of a `typical` one, that is 0."""
    values = problem.values(now.variables, now.splits)
    rough = rough_gauge(now, problem.constant + sum(values))
    costs, breaches = [], []
    for j, (i, split) in enumerate(zip(problem.copied, now.splits, strict=True)):
        term, A, gap = problem.terms[i], problem.system.argument(i, now.variables), now.gaps[j]
        if term.penalty._own:  # If only its prox is known, it counts as a norm.
            values[i] = jnp.where(jnp.isnan(values[i]), jnp.sum(split.J * split.Y), values[i])
        if term.penalty._is_convex and term.penalty._degree == 1:  # A norm's tangent is <Y, A>.
            costs.append(_share(abs(values[i] - jnp.sum(split.Y * A)), gap))
        else:
            costs.append(rough.Y[j])
        size = jnp.maximum(rough.J[j], length(problem.system.offsets[i]))
        breaches.append(_share(term.breach(A, gap), gap * size))
    cost, breach = (jnp.array(one, rough.J.dtype) for one in (costs, breaches))
    scale = sum(map(abs, values)) + epsilon(typical) * typical
    return rough._replace(cost=cost, breach=breach, scale=scale)


def residuals(now: Iterate, gauge: Gauge, sizes: Array) -> Residuals:
    """Estimate by what share the objective can be above its minimum.

    A gap raises its term above the tangent, which counts twice, for a margin. It also leaves a pull
    of mu times the gap on the variables, which is worth that times the way that J has still to go.
    That way is taken as |J|, or down to a tenth of it where J hardly moves.
    """
    pull = now.mus * jnp.clip(_HORIZON * now.gaps, gauge.J / 10, gauge.J)
    # No share of nothing is small. So where the objective is only rounding, a gap may be too.
    rounding = 8 * epsilon(sizes) * jnp.maximum(sizes, gauge.J)
    beyond = jnp.maximum(now.gaps - rounding, 0)
    gaps = jnp.where(gauge.scale <= rounding @ (gauge.cost + pull), beyond, now.gaps)
    excess, breach = _share(gaps @ gauge.cost, gauge.scale), (beyond * gauge.breach).max(initial=0)
    return Residuals(2 * jnp.maximum(excess, breach), _share(gaps @ pull, gauge.scale) + now.moved)
