"""What the baselines have in common: their checks, their last step and their result."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclar._graph.ncut import N_INIT, cut, k_in_range, seeding_draws
from jaxclar._runtime import memory, padding
from jaxclar._runtime.compilation import compiled
from jaxclar._status import Status, failed, first_status
from jaxclar._validation import checks


class BaselineClustering(NamedTuple):
    """The result of a baseline.

    Attributes:
        labels: (n,), the cluster of each sample; -1 on padding, and everywhere after a failure.
        affinity: (n, n), the graph that was cut.
        Z: (n, n), the representation; None for LSA.
        E: (m, n), the error; None where the method has no such term.
        n_iter: how many iterations ran.
        converged: whether the method stopped by itself.
        status: a `Status` value.
    """

    labels: Array
    affinity: Array
    Z: Array | None
    E: Array | None
    n_iter: Array
    converged: Array
    status: Array


class Task(NamedTuple):
    """The traced input of a baseline."""

    X: Array
    mask: Array
    k: Array
    key: Array
    numbers: dict[str, Array]


def check_task(
    X: Any,
    k: Any,
    key: Any,
    mask: Any,
    max_k: Any,
    ranges: dict[str, checks.Range],
    copies: tuple[int, int, int],
    **values: Any,
) -> tuple[Task, int]:
    """The checked input, and the static bound on k. A setting of None is left out.

    `copies` counts the arrays that the method holds: n x n, m x n, and n x the lesser of the two.
    """
    X, mask = checks.data(X, mask)
    k, max_k = checks.cluster_count(k, max_k, mask)
    m, n = X.shape
    memory.require(
        int(np.dot(copies, (n * n, m * n, n * min(m, n)))) * X.dtype.itemsize,
        f"a baseline on {n:,} samples",
        "use jaxclar.cluster, which needs no n x n matrix",
    )
    numbers = {
        name: checks.number(name, value, ranges[name], X.dtype)
        for name, value in values.items()
        if value is not None
    }
    return Task(X, mask, k, checks.random_key(key), numbers), max_k


@functools.cache
def _compiled(method: Callable[..., BaselineClustering]) -> Callable[..., BaselineClustering]:
    return compiled(method)


def launch(
    method: Callable[..., BaselineClustering], task: Task, max_k: int, **static: Any
) -> BaselineClustering:
    """Compile a baseline, whose keyword-only parameters are static, and run it."""
    stage = _compiled(method)
    return padding.call(stage, padding.MEDIUM, factorises=True, task=task, max_k=max_k, **static)


def screen_task(task: Task, max_k: int, ranges: dict[str, checks.Range]) -> tuple[Array, Array]:
    """`checks.screen`, with every traced setting of the task."""
    sound = k_in_range(task.k, max_k, task.mask)
    for name, value in task.numbers.items():
        sound &= ranges[name].holds(value)
    return checks.screen(task.X, task.mask, sound)


def direct(status: Array) -> Array:
    """The final status of a method that needs no iteration."""
    return first_status((failed(status), status), default=Status.CONVERGED)


def finish(
    task: Task,
    max_k: int,
    W: Array,
    status: Array,
    *,
    Z: Array | None = None,
    E: Array | None = None,
    n_iter: Array | int = 0,
    random_walk: bool = False,
) -> BaselineClustering:
    """Cut W. `random_walk` scales the embedding by degree^(-1/2) in place of unit rows."""
    W = jnp.where(task.mask[:, None] & task.mask[None, :], W, 0)
    lost = ~jnp.isfinite(W).all() & ~failed(status)
    status = first_status((lost, Status.DIVERGED), default=status)
    bad = failed(status)
    graph, draws = jnp.where(bad, 0, W), seeding_draws(task.key, max_k, N_INIT)
    labels = cut(graph, task.mask, task.k, draws, random_walk)
    return BaselineClustering(
        labels=jnp.where(bad, -1, labels),
        affinity=jnp.where(bad, jnp.nan, W),
        Z=None if Z is None else jnp.where(bad, jnp.nan, Z),
        E=None if E is None else jnp.where(bad, jnp.nan, E),
        n_iter=jnp.asarray(n_iter, jnp.int32),
        converged=status == int(Status.CONVERGED),
        status=status,
    )
