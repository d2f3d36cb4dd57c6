"""Runs as single calls: the defaults, and whatever cannot be padded and traced."""

import pickle
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxclar._batch import methods
from jaxclar._batch.job import Job, Record, Task
from jaxclar._batch.methods import Answer
from jaxclar._pipeline.cluster import cluster
from jaxclar._pipeline.route import default_budget
from jaxclar._runtime import host, memory
from jaxclar._runtime.clock import timed
from jaxclar._status import Status
from jaxclar._validation import oddities

_WORTH_WORKERS = 12.0  # seconds of work, which pay for starting a process on each core
Outcome = tuple[Answer, list[float]] | str  # an answer with its times, or the text of an error


class _Call(NamedTuple):
    """All that a worker needs for one problem at one point."""

    method: Any
    X: Any
    k: Any
    settings: dict[str, Any]
    views: tuple[int, ...]
    keys: list[Any]
    is_wide: bool  # whether JAX allows float64


def _attempt(call: _Call | str, keys: int) -> list[Outcome]:
    """Return the outcome for each key. An error must not harm the other methods and problems."""
    if isinstance(call, str):
        return [call] * keys
    outcomes: list[Outcome] = []
    for key in call.keys:
        X = call.X if methods.is_ours(call.method) else call.X.copy(order="K")  # It may write to X.
        try:
            with jax.enable_x64(call.is_wide), oddities.overlooked(), timed() as clock:
                found = methods.call(call.method, X, call.k, key, call.settings, call.views)
            outcomes.append((found, clock))
        except Exception as error:
            outcomes.append(f"{type(error).__name__}: {error}")
    return outcomes


def _calls(tasks: list[Task]) -> Iterator[_Call | str]:
    """Prepare each task. A problem's data are built once for its points in a row, and untimed."""
    built: dict[tuple[int, int], Any] = {}
    for job, index, (point,) in tasks:
        takes_as_given = job.passes_gaps or (job.method is cluster and job.observed is None)
        try:
            if (id(job), index) not in built:
                built = {(id(job), index): (job.given if takes_as_given else job.data)(index)}
            (X,), entry = built.values(), job.entries[index]
            settings = {
                name: value(X, entry.k) if isinstance(value, methods.OfProblem) else value
                for name, value in (job.static | job.points[point]).items()
            }
        except Exception as error:
            yield f"{type(error).__name__}: {error}"
            continue
        settings |= {"observed": ~np.isnan(X)} if job.passes_gaps else {}
        is_wide = jax.config.values["jax_enable_x64"]
        yield _Call(job.method, X, entry.k, settings, entry.views, job.keys, is_wide)


def _records(task: Task, outcomes: list[Outcome]) -> list[Record]:
    records = task.refusals(Status.RAISED, "")
    for key, outcome in enumerate(outcomes):
        if isinstance(outcome, str):
            records[key] = records[key]._replace(message=outcome)
        else:
            records[key] = task.record(task.points[0], key, *outcome)
    return records


def _may_travel(job: Job) -> bool:
    """Return whether another process can run a job. A user's own code may depend on this one."""
    is_known = methods.is_ours(job.method) or type(job.method).__module__.startswith("sklearn.")
    try:
        return is_known and b"__main__" not in pickle.dumps((job.method, job.static, job.points))
    except (pickle.PicklingError, AttributeError, TypeError):
        return False


def _in_workers(tasks: list[Task], count: int) -> Iterator[list[Record]]:
    from joblib import Parallel, delayed

    calls = (delayed(_attempt)(call, len(tasks[0].job.keys)) for call in _calls(tasks))
    outcomes = Parallel(count, return_as="generator", batch_size=1, max_nbytes=None)(calls)
    try:
        yield from map(_records, tasks, outcomes)
    finally:
        with warnings.catch_warnings(action="ignore"):  # that an interrupt left tasks undone
            outcomes.close()


def run(tasks: list[Task]) -> Iterator[list[Record]]:
    """Yield the records of each task. Once they prove to take long, all cores share them."""
    workers = min(host.threads(), int(memory.host_bytes() / default_budget() / 2))
    has_workers = workers > 1 and jax.default_backend() == "cpu"
    jobs = {id(task.job): task.job for task in tasks}
    travels = {name: has_workers and _may_travel(job) for name, job in jobs.items()}
    tasks = sorted(tasks, key=lambda task: travels[id(task.job)])
    seconds = list[float]()  # of each task that could have gone to a worker
    for place, (task, call) in enumerate(zip(tasks, _calls(tasks), strict=True)):
        if len(seconds) > 1 and np.mean(seconds[1:]) * (len(tasks) - place) > _WORTH_WORKERS:
            yield from _in_workers(tasks[place:], workers)
            return
        start = time.perf_counter()
        records = _records(task, _attempt(call, len(task.job.keys)))
        if travels[id(task.job)]:
            seconds.append(time.perf_counter() - start)
        yield records
