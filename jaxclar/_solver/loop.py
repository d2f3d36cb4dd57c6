"""The one loop driver, with its stopping rule and its records."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclar._arrays import loops
from jaxclar._status import Status, first_status

S = TypeVar("S")
_LONGEST_HISTORY = 10**6


class Run(NamedTuple, Generic[S]):
    """An iteration in progress. Its status is `MAX_ITER` for as long as it may go on."""

    state: S
    n_iter: Array
    change: Array  # what the stopping rule last measured
    status: Array
    history: Any  # a pytree of (max_iter,) arrays, or None


def begin(state: S, status: Array, dtype: Any, history: Any = None) -> Run[S]:
    """Return a run before its first iteration."""
    return Run(state, jnp.int32(0), jnp.array(jnp.inf, dtype), status, history)


def blank_history(max_iter: int, dtype: Any) -> Array:
    """Return one quantity's entries before any iteration has run."""
    if max_iter > _LONGEST_HISTORY:
        raise ValueError(
            f"history=True keeps a row for each of the max_iter = {max_iter:,} iterations; "
            f"lower max_iter to at most {_LONGEST_HISTORY:,}"
        )
    return jnp.full(max_iter, jnp.nan, dtype)


def recorded(history: Any, index: Array | int, row: Any) -> Any:
    """Return the history with one iteration's row."""
    return jax.tree.map(lambda rows, new: rows.at[index].set(new), history, row)


def is_open(run: Run[S], max_iter: Array | int) -> Array:
    """Return whether a run may go on."""
    return (run.status == int(Status.MAX_ITER)) & (run.n_iter < max_iter)


def iterate(
    run: Run[S],
    advance: Callable[[S], tuple[S, Array]],
    tol: Array | float,
    max_iter: Any,
    *,
    min_iter: int = 1,
    confirm: Callable[[S], Array] | None = None,
    record: Callable[[S, Array], Any] | None = None,
    pause: Callable[[S], Array] | None = None,
    block: int | None = None,
) -> Run[S]:
    """Advance until the measure that `advance` returns falls below `tol`, or is not finite.

    `confirm` is a further condition, which is tested only once that one holds.
    `record` gives a row of the history. `pause` ends the loop and leaves the run open.
    With a `block`, as in `loops.checkpointed_while`, reverse mode can differentiate it; `max_iter`
    must then be static.
    """

    def going(run: Run[S]) -> Array:
        may_go_on = is_open(run, max_iter)
        return may_go_on if pause is None else may_go_on & ~pause(run.state)

    def body(run: Run[S]) -> Run[S]:
        state, change = advance(run.state)
        change, history = lax.stop_gradient(change), run.history
        if record is not None:
            row = record(lax.stop_gradient(state), change)
            history = recorded(history, run.n_iter, row)
        is_done = (change < tol) & (run.n_iter + 1 >= min_iter)
        if confirm is not None:
            is_done = loops.branch(is_done, lambda: confirm(state), lambda: is_done)
        status = first_status(
            (~jnp.isfinite(change), Status.DIVERGED),
            (is_done, Status.CONVERGED),
            default=Status.MAX_ITER,
        )
        return Run(state, run.n_iter + 1, change, status, history)

    if block is not None:
        return loops.checkpointed_while(going, body, run, max_iter, block)
    return loops.while_loop(going, body, run)
