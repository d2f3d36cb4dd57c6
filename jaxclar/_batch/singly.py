"""Run a job as single calls: the defaults on a CPU, and whatever cannot be padded and traced."""

import time
import warnings
from collections.abc import Iterator, Set
from typing import Any

import numpy as np

from jaxclar._batch import methods
from jaxclar._batch.job import APPROXIMATE, CHUNK_SECONDS, Job, Record
from jaxclar._pipeline.cluster import cluster
from jaxclar._runtime.clock import timed
from jaxclar._status import Status
from jaxclar._validation.warning import DataWarning


def _call(job: Job, index: int, point: int, key: int) -> methods.Answer:
    takes_as_given = job.passes_gaps or (job.method is cluster and job.observed is None)
    X = job.given(index) if takes_as_given else job.data(index)
    settings = job.static | job.points[point]
    settings |= {"observed": ~np.isnan(X)} if job.passes_gaps else {}
    X = X if methods.is_ours(job.method) else X.copy(order="K")  # which it may overwrite
    return methods.call(job.method, X, job.entries[index].k, job.keys[key], settings)


def _run(job: Job, index: int, point: int, key: int) -> Record:
    n = job.entries[index].shape[1]
    with timed() as clock, warnings.catch_warnings(action="ignore", category=DataWarning):
        try:
            found = _call(job, index, point, key)
            message = APPROXIMATE * found.is_approximate
        except Exception as error:  # It must not harm the other methods and problems.
            status = Status.INVALID_DATA if isinstance(error, MemoryError) else Status.RAISED
            found = methods.Answer(np.full(n, -1, np.int32), 0, int(status), np.nan, False)
            message = f"{type(error).__name__}: {error}"
    return Record(index, point, key, *found[:4], message, *clock)


def run_singly(job: Job, done: Set[Any]) -> Iterator[list[Record]]:
    """Yield, every few seconds, the records of the problems and points that are not `done`."""
    records, start = list[Record](), time.perf_counter()
    for index, entry in enumerate(job.entries):
        for point in (p for p in job.points if not entry.fault and (index, p) not in done):
            records += [_run(job, index, point, key) for key in range(len(job.keys))]
            if time.perf_counter() - start > CHUNK_SECONDS / 3:
                yield records
                records, start = [], time.perf_counter()
    if records:
        yield records
