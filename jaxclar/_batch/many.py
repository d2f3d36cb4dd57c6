"""One call for a list of problems."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxclar._arrays.meshes import outside_mesh
from jaxclar._batch import engine
from jaxclar._batch.grid import make_grid
from jaxclar._batch.job import Record, make_jobs
from jaxclar._pipeline.cluster import cluster
from jaxclar._status import Status
from jaxclar._validation import checks


class Outcome(NamedTuple):
    """The result for one problem of `cluster_many`, as a named tuple of host values.

    Attributes:
        labels: (n,), all -1 after a failure.
        lam: as given or as chosen; NaN for a method that has none.
        n_iter: how many iterations the solver ran.
        converged: whether it stopped by itself.
        status: a `Status`.
        message: the status in words; or what is wrong, or that the route was approximate.
        completed: (m, n), the data with their gaps filled if `observed` was given, and else None.
    """

    labels: np.ndarray
    lam: float
    n_iter: int
    converged: bool
    status: Status
    message: str
    completed: np.ndarray | None = None


def outcome(record: Record) -> Outcome:
    """Return a record as users see it."""
    status = Status(record.status)
    converged, message = status == Status.CONVERGED, record.message or status.message
    return Outcome(record.labels, record.lam, record.n_iter, converged, status, message)


@outside_mesh
def cluster_many(
    problems: Sequence[ArrayLike],
    k: int | str | Sequence[int],
    *,
    observed: Sequence[ArrayLike | None] | None = None,
    method: Any = cluster,
    key: jax.Array | None = None,
    memory: float | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> list[Outcome]:
    """Cluster problems of any sizes on all devices, with the results of single runs, in order.

    A bad problem is reported in its own outcome.

    Args:
        problems: matrices with samples as columns. The sequence may build them on demand.
        k: the number of clusters, for all problems or for each.
        observed: for each problem, as in `cluster`, or None. Gaps are filled for any method.
        method: `cluster`, a baseline, or any other one method that `sweep` takes.
        key: the key of every problem; `jax.random.key(0)` by default.
        memory: the bytes that a chunk may take on each device; a quarter of it by default.
            A chunk holds at least one problem.
        progress: whether to show a progress bar; by default only on a terminal.
        **settings: passed to the method.

    Returns:
        An `Outcome` for each problem.

    Raises:
        ValueError: for a bad setting, before anything runs.

    >>> good, bad = np.kron(np.eye(2), [[1.0, 2.0]]), np.full((2, 3), np.nan)
    >>> first, second = cluster_many([good, bad], 2, lam=10.0)
    >>> first.labels.tolist(), second.status.name
    ([0, 0, 1, 1], 'INVALID_DATA')
    """
    grid = make_grid(method, settings)
    if grid.axes or len(grid.methods) > 1:
        name = grid.axes[0] if grid.axes else "method"
        raise ValueError(f"{name} must be one value here; `sweep` takes a list of them")
    (job,) = make_jobs(problems, k, observed, checks.random_key(key)[None], grid)
    records = [record for chunk in engine.run([job], memory, progress) for record in chunk]
    outcomes = [outcome(record) for record in sorted(records, key=lambda record: record.problem)]
    return [one._replace(completed=job.completed(i, one.labels)) for i, one in enumerate(outcomes)]
