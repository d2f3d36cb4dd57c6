"""The prox of any non-decreasing function of one number, by a differentiable root-finder.

The minimiser of f(s) + mu / 2 (s - a)^2 lies in [0, a]. It is 0, or a point at which the slope
f'(s) + mu (s - a) rises through zero. A grid brackets those points, a guarded Newton's method
refines each, and the lowest wins. f may jump at 0, but nowhere else.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclar._arrays import loops
from jaxclar._arrays.numerics import divide, epsilon

# Across the range of the search. The points crowd towards its start, since at 0 a penalty that
# stands for the rank bends most.
_GRID = np.concatenate([8.0 ** np.arange(-9, -1), np.arange(1, 25) / 24])
_BITS = np.uint32(1) << np.arange(32, dtype=np.uint32)  # one for each point
_BLOCK = 2048  # numbers at a time
_NEWTON_STEPS = 12  # Bisection takes over after these, since at a kink Newton's method cycles.
_MOST_STEPS = 64


def _slope(function: Callable[[Array], Array], s: Array) -> Array:
    """Return the derivative at each entry, in reverse mode, which a `custom_vjp` has too."""
    return jax.grad(lambda t: function(t).sum())(s)


def _refine(slope: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Return where the slope rises through zero. A step that leaves its bracket bisects it."""

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        s, low, high, _, done = carry
        value, curvature = jax.jvp(slope, (s,), (jnp.ones_like(s),))
        low, high = jnp.where(value < 0, s, low), jnp.where(value < 0, high, s)
        newton = s - value / curvature
        is_trusted = (done < _NEWTON_STEPS) | (abs(newton - s) <= 8 * epsilon(s) * s)
        new = jnp.where(is_trusted & (newton >= low) & (newton <= high), newton, (low + high) / 2)
        return new, low, high, (abs(new - s) > 8 * epsilon(s) * s).any(), done + 1

    first: Any = low, low, high, jnp.array(True), jnp.int32(0)
    return loops.while_loop(lambda carry: carry[3] & (carry[4] < _MOST_STEPS), step, first)[0]


def _lower_bound(f: Callable[[Array], Array], a: Array, mu: Array) -> Array:
    """Return a bound below the minimiser, which cannot move further than the fall of f pays for.

    It is NaN if f is lower at a than at 0.
    """
    top, low = f(a), jnp.zeros_like(a)
    for _ in range(3):
        fall = top - f(low) + 8 * epsilon(a) * (abs(top) + mu * a * a)
        low = jnp.maximum(a - jnp.sqrt(2 * fall / mu), 0)
    return low


def _minimise(
    function: Callable[..., Array], a: Array, mu: Array, parameters: tuple[Array, ...]
) -> Array:
    """Return the global minimiser for each entry of a positive vector."""

    def f(s: Array) -> Array:
        return function(s, *parameters)

    def objective(s: Array) -> Array:
        return f(s) + mu / 2 * (s - a) ** 2

    def slope(s: Array) -> Array:
        return _slope(f, s) + mu * (s - a)

    start, steps = _lower_bound(f, a, mu), jnp.asarray(_GRID, a.dtype)

    def point(step: Array) -> Array:
        return start + (a - start) * step

    # Bit i says that the objective falls at point i. At a itself, the last point, it cannot.
    is_falling = jax.vmap(lambda step: slope(point(step)) < 0, out_axes=1)(steps[:-1])
    falls = jnp.where(is_falling, _BITS[None, :-1], 0).sum(axis=1, dtype=np.uint32)

    def keep_lower(best: tuple[Array, Array], s: Array, cost: Array) -> tuple[Array, Array]:
        return jnp.where(cost < best[1], s, best[0]), jnp.minimum(cost, best[1])

    def try_last_bracket(carry: Any) -> Any:
        brackets, best = carry
        cell = jnp.maximum(31 - lax.clz(brackets).astype(np.int32), 0)
        low, high = point(steps[cell]), point(steps[cell + 1])
        found = _refine(slope, jnp.where(brackets > 0, low, high), high)
        cost = jnp.where(brackets > 0, objective(found), jnp.inf)
        return brackets & ~jnp.asarray(_BITS)[cell], keep_lower(best, found, cost)

    def cost_of_end(s: Array, is_minimiser: Array) -> Array:
        """An end that the slope does not point to must win by more than rounding, as at a jump."""
        cost = objective(s)
        return jnp.where(
            is_minimiser, cost, cost + 16 * epsilon(a) * abs(cost) + jnp.finfo(a.dtype).tiny
        )

    ends = keep_lower((start, cost_of_end(start, falls % 2 == 0)), a, cost_of_end(a, slope(a) == 0))
    first = falls & ~(falls >> 1), ends
    return loops.while_loop(lambda carry: carry[0].any(), try_last_bracket, first)[1][0]


def _search(
    function: Callable[..., Array], a: Array, mu: Array, parameters: tuple[Array, ...]
) -> Array:
    """Return `_minimise` of an array of any shape. A parameter is one number, or has that shape."""

    def block(some: tuple[Array, dict[int, Array]]) -> Array:
        own = tuple(some[1].get(i, one) for i, one in enumerate(parameters))
        return _minimise(function, some[0], mu, own)

    arrays = {i: one.ravel() for i, one in enumerate(parameters) if one.ndim}
    return loops.by_blocks(block, (a.ravel(), arrays), _BLOCK).reshape(a.shape)


@functools.partial(jax.jit, static_argnums=0)
def shrink(function: Callable[..., Array], x: Array, mu: Array, *parameters: Array) -> Array:
    """Return the prox of function(|x|, *parameters), entry by entry."""
    # At 0 the prox is x times a gain, which is found a little to the side, for the derivative.
    aside = epsilon(x) ** 0.5
    a = jnp.where(x == 0, aside, abs(x))
    found = _search(function, *lax.stop_gradient((a, mu, parameters)))

    def f(s: Array) -> Array:
        return function(s, *parameters)

    def residual(s: Array) -> Array:
        """Vanish at the minimiser. At a kink, the pieces on both sides of it have to meet."""
        safe = jnp.where(found > 0, s, 1)
        slope = _slope(f, safe) + mu * (safe - a)
        is_at_kink = abs(lax.stop_gradient(slope)) > 8 * aside * mu * a
        step = 64 * epsilon(x) * found
        return jnp.where(
            found > 0, jnp.where(is_at_kink, f(safe + step) - f(safe - step), slope), s
        )

    def divided(linear: Callable[[Array], Array], y: Array) -> Array:
        return divide(y, linear(jnp.ones_like(y)))

    root = lax.custom_root(residual, found, lambda _, s: s, divided)
    return jnp.where(x == 0, x * (found / aside), jnp.sign(x) * root)
