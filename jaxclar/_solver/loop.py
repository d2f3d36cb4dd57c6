"""The one loop driver, with its stopping rule and its records."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclar._arrays import loops
from jaxclar._status import Status, first_status

S = TypeVar("S")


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


def iterate(
    run: Run[S],
    advance: Callable[[S], tuple[S, Array]],
    tol: Array | float,
    max_iter: int,
    *,
    min_iter: int = 1,
    record: Callable[[S, Array], Any] | None = None,
    pause: Callable[[S], Array] | None = None,
    block: int | None = None,
) -> Run[S]:
    """Advance until the measure that `advance` returns falls below `tol`, or is not finite.

    `record` gives a row of the history. `pause` ends the loop and leaves the run open.
    With a `block`, as in `loops.checkpointed_while`, reverse mode can differentiate it.
    """

    def going(run: Run[S]) -> Array:
        open_ = (run.status == int(Status.MAX_ITER)) & (run.n_iter < max_iter)
        return open_ if pause is None else open_ & ~pause(run.state)

    def body(run: Run[S]) -> Run[S]:
        state, change = advance(run.state)
        change, history = lax.stop_gradient(change), run.history
        if record is not None:
            row = record(lax.stop_gradient(state), change)
            history = jax.tree.map(lambda rows, new: rows.at[run.n_iter].set(new), history, row)
        status = first_status(
            (~jnp.isfinite(change), Status.DIVERGED),
            ((change < tol) & (run.n_iter + 1 >= min_iter), Status.CONVERGED),
            default=Status.MAX_ITER,
        )
        return Run(state, run.n_iter + 1, change, status, history)

    if block is not None:
        return loops.checkpointed_while(going, body, run, max_iter, block)
    return loops.while_loop(going, body, run)
