"""The one loop over runs. It deals them to the processes, which do them compiled or singly."""

import itertools
import time
from collections.abc import Iterator, Set
from typing import Any

import jax
from tqdm.auto import tqdm

from jaxclar._batch import compiled, singly
from jaxclar._batch.job import Job, Record, Task
from jaxclar._runtime import memory as machine
from jaxclar._runtime.devices import on_every_process
from jaxclar._validation import checks

ROUND_SECONDS = 2.0  # between two saves, which is about what a killed sweep loses


def _my_records(jobs: list[Job], budget: float, done: Set[Any]) -> Iterator[list[Record]]:
    """Do this process's share of the (problem, point) pairs that are not `done`.

    All processes list the same tasks in the same order, and take them in turn.
    """
    turns = itertools.cycle(range(jax.process_count()))

    def mine(tasks: list[Task]) -> list[Task]:
        left = [task for task in (task.without(done) for task in tasks) if task.points]
        return [task for task in left if next(turns) == jax.process_index()]

    groups, alone, refused = [], [], []
    for job in jobs:
        refused += mine(
            [Task(job, i, (*job.points,)) for i, one in enumerate(job.entries) if one.fault]
        )
        if compiled.suits(job):
            groups += [one._replace(tasks=mine(one.tasks)) for one in compiled.plan(job, budget)]
        else:
            alone += mine([Task(job, i, (point,)) for i in job.sound for point in job.points])
    for task in refused:
        yield task.refusals(*task.entry.fault)  # type: ignore[misc]
    yield from compiled.run([group for group in groups if group.tasks])
    yield from singly.run(alone)


def run(
    jobs: list[Job], memory: float | None, progress: bool | None, done: Set[Any] = frozenset()
) -> Iterator[list[Record]]:
    """Yield the records of all the processes, a round at a time.

    Each process ends its round by its own clock. They then meet, and go on until all are finished.
    """
    budget = machine.device_bytes() / 4
    if memory is not None:
        budget = float(checks.number("memory", memory, checks.POSITIVE, float))
    work = _my_records(jobs, budget, done)

    def one_round() -> list[Record]:
        records, end = list[Record](), time.perf_counter() + ROUND_SECONDS
        for some in work:
            records += some
            if time.perf_counter() > end:
                break
        return records

    hidden = True if jax.process_index() else None if progress is None else not progress
    total = sum(len(job.entries) * len(job.points) for job in jobs)
    with tqdm(total=total, initial=len(done), unit="run", disable=hidden, leave=False) as bar:
        while records := [record for some in on_every_process(one_round) for record in some]:
            yield records
            bar.update(len(records) // len(jobs[0].keys))
