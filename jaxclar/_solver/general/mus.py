"""The mu of each term, which sets itself.

Every rule here is a ratio of like quantities, so the units of the data and of the objective cancel.
"""

import jax.numpy as jnp

from jaxclar._arrays.backend import Array
from jaxclar._arrays.numerics import divide, epsilon, length
from jaxclar._solver.admm import Split
from jaxclar._solver.general.gauge import Gauge, Iterate, norms
from jaxclar._solver.general.problem import Problem

_MOST_CHANGE = 10  # the factor by which a mu may move at a time


def typical_sizes(problem: Problem, start: list[Array]) -> Array:
    """Return the norm that each term's argument would have if the variables matched the offsets."""
    offsets = norms(problem.system.offsets, start[0].dtype)
    terms = list(zip(problem.system.maps, offsets, strict=True))

    def size_of(v: int) -> Array:
        matched = (divide(offset, maps[v].gain ** 0.5) for maps, offset in terms if v in maps)
        size = sum(matched, length(start[v]))
        return jnp.where(size > 0, size, 1)

    sizes = [size_of(v) for v in range(len(start))]
    moving = [sum(sizes[v] * A.gain**0.5 for v, A in maps.items()) for maps, _ in terms]
    total = offsets + jnp.stack(moving)
    return jnp.where(total > 0, total, 1)


def typical_objective(problem: Problem, sizes: Array) -> Array:
    """Return the objective at zero, or what a sum of squares has at its size if that is less."""
    terms = zip(problem.terms, problem.forms, problem.system.offsets, strict=True)
    guesses = [sum(abs(term.penalty._value(b)) for term, form, b in terms if form.bare is None)]
    for term, size in zip(problem.terms, sizes, strict=True):
        if term.mu_if_quadratic is not None:
            guesses.append(term.mu_if_quadratic * size * size)
    stack = jnp.array(guesses, sizes.dtype)
    return jnp.where((stack > 0).any(), jnp.where(stack > 0, stack, jnp.inf).min(), 1)


def cold_splits(
    problem: Problem, variables: list[Array], sizes: Array, scale: Array
) -> list[Split]:
    """Start each copy at its argument, with the mu at which its size is worth the objective."""
    arguments = [problem.system.argument(i, variables) for i in problem.copied]
    return [Split(A, 0 * A, scale / size / size) for A, size in zip(arguments, sizes, strict=True)]


def moves(old: Iterate, new: Iterate) -> tuple[Array, Array]:
    """Return how far each copy, and each multiplier, has moved."""
    pairs, dtype = list(zip(old.splits, new.splits, strict=True)), new.gaps.dtype
    return norms([b.J - a.J for a, b in pairs], dtype), norms([b.Y - a.Y for a, b in pairs], dtype)


def balanced(
    now: Iterate, moved: tuple[Array, Array], gauge: Gauge, sizes: Array, is_early: Array
) -> Array:
    """Return the mu that weighs each copy's remaining way as much as its multiplier's.

    From a cold start those ways are about |J| and |Y|. Later, how far each has lately `moved` says
    more, but erratically, so mu goes only half of the way to that ratio.
    """
    mus, rounding = now.mus, 16 * epsilon(sizes) * jnp.maximum(sizes, gauge.J)
    early = (gauge.Y / mus + rounding) / (jnp.maximum(gauge.J, now.gaps / 10) + rounding)
    late = jnp.sqrt((moved[1] / mus + rounding) / (moved[0] + rounding))
    return mus * jnp.clip(jnp.where(is_early, early, late), 1 / _MOST_CHANGE, _MOST_CHANGE)


def within_precision(mus: Array, gauge: Gauge, sizes: Array) -> Array:
    """Keep mu where rounding drowns neither the copy nor the multiplier in their sum J + Y / mu."""
    eps, sizes = epsilon(sizes), jnp.maximum(sizes, gauge.J)
    pull = jnp.maximum(gauge.Y, gauge.scale / sizes)  # An idle constraint has no multiplier.
    lowest = jnp.maximum(eps**0.2 * gauge.Y, eps**0.5 * pull) / sizes
    highest = pull / jnp.maximum(eps**0.5 * sizes, eps ** (1 / 3) * gauge.J)
    return jnp.where(pull > 0, jnp.clip(mus, lowest, highest), mus)
