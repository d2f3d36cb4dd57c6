"""Run Algorithm 1 on any form: its stopping rule, residuals and history."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxclar._arrays.factors import Spectrum
from jaxclar._arrays.numerics import divide, epsilon, length
from jaxclar._solver import alm, loop
from jaxclar._solver.alm import Problem, State
from jaxclar._solver.forms import e_norm, z_norm
from jaxclar._solver.loop import S
from jaxclar._solver.solution import History, Options, Residuals, Solution
from jaxclar._status import Status, failed, first_status

# The first Z is exactly I, so a test of its change would stop at once.
_MIN_ITER = 4
_SLACK = 10  # times `tol`, within which the constraints count as holding


def residuals(problem: Problem, state: State, change: Array) -> Residuals:
    """Return the residuals of an iterate."""
    data, Z, Y1 = problem.data, state.Z, state.Y1
    Y1 = Y1.sum(axis=0) if Y1.ndim > Z.ndim else Y1
    pull, size = data.adjoint(state.Y2), functools.partial(z_norm, data)
    return Residuals(
        data=divide(e_norm(data, data.X - data.times(Z) - state.E), e_norm(data, data.X)),
        split=divide(size(alm.split(state)), size(Z)),
        stationarity=divide(size(Y1.at[: len(pull)].add(pull)), size(Y1) + size(pull)),
        change=change,
    )


def noise_gain(s: Array) -> Array:
    """Return the most that an error in X - XZ moves Z, for X with the singular values s."""
    return jnp.max(s / (1 + s * s))


def noise(X: Array, s: Array) -> Array:
    """Return the relative change that rounding X - XZ leaves in Z."""
    return lax.stop_gradient(epsilon(X) * length(X) * noise_gain(s))


def begin(state: S, status: Array, options: Options, dtype: Any) -> loop.Run[S]:
    """Return a run before its first iteration, with room for a history if one is asked for."""
    if not options.history:
        return loop.begin(state, status, dtype)
    blank = loop.blank_history(options.max_iter, dtype)
    return loop.begin(state, status, dtype, History(blank, Residuals(blank, blank, blank, blank)))


def run_alm(
    problem: Problem,
    run: loop.Run[S],
    tol: Array,
    options: Options,
    objective: Callable[[State], Array],
    *,
    noise: Array | float = 0.0,
    pause: Callable[[S], Array] | None = None,
    block: int | None = None,
    step: Callable[[S], S] | None = None,
    view: Callable[[Any], State] = lambda state: state,
) -> loop.Run[S]:
    """Iterate until the constraints hold, and Z moves by under `tol` of its norm or by rounding.

    `noise` is the norm of the change that rounding errors in X - XZ cause in Z. A route that holds
    the iterate in its own way gives its `step`, and a `view` of the iterate as a state.
    """
    norm = functools.partial(z_norm, problem.data)
    move = step or functools.partial(alm.step, problem)
    floor = jnp.minimum(noise + 4 * epsilon(tol), 1e-3)

    def advance(old: Any) -> tuple[Any, Array]:
        new = move(old)
        moved, size = norm(view(new).Z - view(old).Z), norm(view(old).Z)
        return new, moved / jnp.where(size > 0, size, 1)

    def constraints_hold(now: S) -> Array:
        found = residuals(problem, lax.stop_gradient(view(now)), floor)
        return jnp.maximum(found.data, found.split) < _SLACK * enough

    def record(now: S, change: Array) -> History:
        state = view(now)
        return lax.stop_gradient(History(objective(state), residuals(problem, state, change)))

    enough = jnp.where(tol > 0, jnp.maximum(tol, floor), 0)
    more: Any = dict(record=record if options.history else None, pause=pause, block=block)
    more |= dict(min_iter=_MIN_ITER, confirm=constraints_hold)
    return loop.iterate(run, advance, enough, options.max_iter, **more)


def at_once(
    problem: Problem, run: loop.Run[State], minimum: State, objective: Callable[[State], Array]
) -> loop.Run[State]:
    """End a run at a minimum that has a closed form. That counts as one iteration."""
    is_sound, change, history = ~failed(run.status), jnp.zeros_like(run.change), run.history
    if history is not None:
        row = lax.stop_gradient(History(objective(minimum), residuals(problem, minimum, change)))
        history = loop.recorded(history, 0, row)
    status = first_status((is_sound, Status.CONVERGED), default=run.status)
    return loop.Run(minimum, run.n_iter + is_sound, change, status, history)


def conclude(
    problem: Problem, run: loop.Run[State], Z: Array, E: Array, spectrum: Spectrum | None = None
) -> Solution:
    """Return the result of a finished run, for Z and E in the paper's coordinates."""
    finite = jnp.isfinite(run.state.E).all() & jnp.isfinite(run.state.J).all()
    status = first_status((~finite & ~failed(run.status), Status.DIVERGED), default=run.status)
    return Solution(
        Z=jnp.where(failed(status), jnp.nan, Z),
        E=jnp.where(failed(status), jnp.nan, E),
        n_iter=run.n_iter,
        converged=status == int(Status.CONVERGED),
        status=status,
        residuals=lax.stop_gradient(residuals(problem, run.state, run.change)),
        history=run.history,
        spectrum=lax.stop_gradient(spectrum),
    )
