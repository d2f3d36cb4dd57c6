"""Run a job as single calls."""

import warnings
from collections.abc import Iterator, Set
from typing import Any

import numpy as np

from jaxclar._batch.job import APPROXIMATE, Job, Record
from jaxclar._validation.warning import DataWarning


def run_singly(job: Job, done: Set[Any]) -> Iterator[list[Record]]:
    """Yield the records of each problem and point that is not `done`."""
    for index, entry in enumerate(job.entries):
        for point, values in enumerate(job.points):
            if entry.fault or (index, point) in done:
                continue
            records = []
            for place, key in enumerate(job.keys):
                with warnings.catch_warnings(action="ignore", category=DataWarning):
                    out = job.method(job.data(index), entry.k, key=key, **job.static, **values)
                scalars = int(out.n_iter), int(out.status), float(out.lam)
                message = APPROXIMATE * (out.route != "exact")
                records.append(Record(index, point, place, np.array(out.labels), *scalars, message))
            yield records
