"""The prox of any non-decreasing function of one number, by a differentiable root-finder.

The minimiser of f(s) + mu / 2 (s - a)^2 lies in [0, a]. It is 0, or a point at which the slope
f'(s) + mu (s - a) rises through zero. A grid brackets those points, a guarded Newton's method
refines the few that look best, and the lowest of them wins.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclar._arrays import loops
from jaxclar._arrays.numerics import epsilon

# In units of a. The points crowd towards 0, where a penalty that stands for the rank bends most.
_GRID = np.concatenate([4.0 ** np.arange(-15, -2), np.arange(1, 33) / 32])
_BRACKETS = 3
_BLOCK = 2048  # numbers at a time
_NEWTON_STEPS = 12  # Bisection takes over after these, since at a kink Newton's method cycles.
_MOST_STEPS = 64


def _with_slope(function: Callable[[Array], Array], s: Array) -> tuple[Array, Array]:
    return jax.jvp(function, (s,), (jnp.ones_like(s),))


def _refine(slope: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Return where the slope rises through zero. A step that leaves its bracket bisects it."""

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        s, low, high, _, done = carry
        value, curvature = _with_slope(slope, s)
        low, high = jnp.where(value < 0, s, low), jnp.where(value < 0, high, s)
        newton = s - value / curvature
        is_trusted = (done < _NEWTON_STEPS) | (abs(newton - s) <= 8 * epsilon(s) * s)
        new = jnp.where(is_trusted & (newton >= low) & (newton <= high), newton, (low + high) / 2)
        return new, low, high, (abs(new - s) > 8 * epsilon(s) * s).any(), done + 1

    first: Any = low, low, high, jnp.array(True), jnp.int32(0)
    return loops.while_loop(lambda carry: carry[3] & (carry[4] < _MOST_STEPS), step, first)[0]


def _minimise(f: Callable[[Array], Array], a: Array, mu: Array) -> Array:
    """Return the global minimiser for each entry of a positive vector."""
    a = a[:, None]

    def objective(s: Array) -> Array:
        return f(s) + mu * s * (s / 2 - a)

    def slope(s: Array) -> Array:
        return _with_slope(f, s)[1] + mu * (s - a)

    grid = a * _GRID.astype(a.dtype)[None, :]
    values, is_falling = objective(grid), (slope(grid) < 0).at[:, -1].set(False)
    crosses = is_falling[:, :-1] & ~is_falling[:, 1:]
    scores, cells = jnp.where(crosses, jnp.minimum(values[:, :-1], values[:, 1:]), jnp.inf), []
    for _ in range(_BRACKETS):
        cells.append(scores.argmin(axis=1, keepdims=True))
        scores = jnp.where(jnp.arange(scores.shape[1])[None, :] == cells[-1], jnp.inf, scores)
    cell = jnp.hstack(cells)
    is_real, low, high = (
        jnp.take_along_axis(A, cell, axis=1) for A in (crosses, grid[:, :-1], grid[:, 1:])
    )
    roots = jnp.hstack([_refine(slope, jnp.where(is_real, low, high), high), 0 * a, a])
    is_flat = slope(a) == 0  # so a is a minimiser too, maybe in one cell with another
    costs = jnp.where(jnp.hstack([is_real, ~is_falling[:, :1], is_flat]), objective(roots), jnp.inf)
    return jnp.take_along_axis(roots, costs.argmin(axis=1, keepdims=True), axis=1)[:, 0]


@functools.partial(jax.jit, static_argnums=0)
def shrink(function: Callable[..., Array], x: Array, mu: Array, *parameters: Array) -> Array:
    """Return the prox of function(|x|, *parameters), entry by entry."""
    # The prox is x times a gain. At 0 that is found a little to the side, for the derivative.
    a = jnp.where(x == 0, epsilon(x) ** 0.5, abs(x))
    fixed, weight, frozen = lax.stop_gradient((a, mu, parameters))
    search = functools.partial(_minimise, lambda s: function(s, *frozen), mu=weight)
    found = loops.by_blocks(search, fixed.ravel(), _BLOCK).reshape(x.shape)

    def residual(s: Array) -> Array:
        safe = jnp.where(found > 0, s, 1)
        slope = _with_slope(lambda t: function(t, *parameters), safe)[1] + mu * (safe - a)
        is_at_kink = abs(lax.stop_gradient(slope)) > 8 * epsilon(x) ** 0.5 * mu * a
        return jnp.where((found > 0) & ~is_at_kink, slope, s)

    root = lax.custom_root(
        residual, found, lambda _, s: s, lambda linear, y: y / linear(jnp.ones_like(y))
    )
    return x * (root / a)
