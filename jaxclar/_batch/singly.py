"""Run a job as single calls: the defaults on a CPU, and whatever cannot be padded and traced."""

import functools
import time
import warnings
from collections.abc import Iterator, Set
from typing import Any

import jax
import numpy as np

from jaxclar._arrays.columns import Data
from jaxclar._batch import methods
from jaxclar._batch.job import CHUNK_SECONDS, Job, Record
from jaxclar._pipeline.cluster import cluster
from jaxclar._runtime.clock import timed
from jaxclar._status import Status
from jaxclar._validation.warning import DataWarning


def _run(job: Job, X: Data, index: int, point: int, key: int) -> Record:
    settings = job.static | job.points[point]
    settings |= {"observed": ~np.isnan(X)} if job.passes_gaps else {}
    X = X if methods.is_ours(job.method) else X.copy(order="K")  # which it may overwrite
    with timed() as clock:
        found = methods.call(
            job.method, X, job.entries[index].k, job.keys[key], settings, job.entries[index].views
        )
    return job.record(index, point, key, found, clock)


def _runs(job: Job, index: int, points: list[int]) -> Iterator[list[Record]]:
    """Yield the records of one problem at each point. Its data are prepared once, and untimed."""
    takes_as_given = job.passes_gaps or (job.method is cluster and job.observed is None)
    data = functools.cache(job.given if takes_as_given else job.data)

    def attempt(point: int, key: int) -> Record:
        try:
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                return _run(job, data(index), index, point, key)
        except Exception as error:  # It must not harm the other methods and problems.
            status = Status.INVALID_DATA if isinstance(error, MemoryError) else Status.RAISED
            return job.refusal(index, point, key, status, f"{type(error).__name__}: {error}")

    return ([attempt(point, key) for key in range(len(job.keys))] for point in points)


def run_singly(job: Job, done: Set[Any]) -> Iterator[list[Record]]:
    """Yield, every few seconds, the records of the problems and points that are not `done`."""
    records, start = list[Record](), time.perf_counter()
    for index, entry in enumerate(job.entries):
        points = [p for p in job.points if not entry.fault and (index, p) not in done]
        for some in _runs(job, index, points):
            records += some
            # Processes save in step, so their own clocks must not decide when.
            if jax.process_count() > 1 or time.perf_counter() - start > CHUNK_SECONDS / 3:
                yield records
                records, start = [], time.perf_counter()
    if records:
        yield records
