"""Cut a job into chunks that fit in memory, and run them."""

import functools
import math
from collections.abc import Iterator, Set
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxclar._batch.buckets import Bucket, plan_buckets, seconds
from jaxclar._batch.job import Job
from jaxclar._batch.program import Program, Tasks, run_chunk
from jaxclar._clustering.cluster import cluster
from jaxclar._runtime import memory
from jaxclar._runtime.devices import one_blas_thread_a_device
from jaxclar._solver.solution import Options
from jaxclar._solver.solve import is_diagonal
from jaxclar._stages.plan import default_budget
from jaxclar._status import Status

_CHUNK_SECONDS = 3.0  # about what a killed sweep loses
_MOST_POINTS = 64  # of the grid in one task
_CPU_CACHE = 2**20  # on a CPU, vmap gains only while its whole batch stays in the cache
_APPROXIMATE = "approximate, by the landmark route"


class Record(NamedTuple):
    """The result for one problem, one point of the grid and one key."""

    problem: int
    point: int
    key: int
    labels: np.ndarray
    n_iter: int
    status: int
    lam: float
    message: str = ""


def _is_light(job: Job) -> bool:
    """Whether the job runs on the diagonal path."""
    norm, rank = job.static.get("norm", "fro"), job.static.get("rank", "logdet")
    return job.method is cluster and is_diagonal(Options(norm, rank, 1))


def _searches(job: Job) -> bool:
    """Whether the job chooses lam, which takes about 20 cuts in place of one."""
    return job.method is cluster and "lam" not in job.points[0]


def _width_limit(need: int, budget: float) -> int:
    """How many tasks a device may vmap."""
    if jax.default_backend() != "cpu":
        return int(budget // need)
    # A batched LAPACK call waits on XLA's thread pool from inside it, so on several CPU devices
    # at once it can deadlock.
    return 1 if jax.local_device_count() > 1 else int(min(budget, _CPU_CACHE) // need)


def _even_part(total: int, most: int) -> int:
    """The size of the fewest near-equal parts of `total` that are at most `most`."""
    return math.ceil(total / math.ceil(total / max(most, 1)))


def _may_pad(dtype: str, light: bool, m: Any, n: Any) -> Any:
    """Whether a shape is so far inside the budget that padding to it changes no problem's route.

    The rest of the budget is for the graphs that a search holds.
    """
    return memory.solve_bytes((m, n), dtype, light) < default_budget() / 3


def _buckets(job: Job) -> Iterator[tuple[Bucket, str, int | None]]:
    """Each bucket, with its precision and its bound on k."""
    kinds: dict[tuple[str, bool], dict[int, tuple[int, int]]] = {}
    for index, entry in enumerate(job.entries):
        if not entry.fault:
            kinds.setdefault((entry.dtype, entry.k == "auto"), {})[index] = entry.shape
    # More points justify more buckets, but each of those is a compilation to wait for.
    light, weight = _is_light(job), len(job.points) ** 0.5 * (3 if _searches(job) else 1)
    for (dtype, estimated), shapes in kinds.items():
        may_pad = functools.partial(_may_pad, dtype, light)
        for bucket in plan_buckets(shapes, lambda m, n: weight * seconds(m, n, light), may_pad):
            bound = None if estimated else max(int(job.entries[i].k) for i in bucket.members)
            yield bucket, dtype, bound


def _pack(
    job: Job, bucket: Bucket, dtype: str, chunk: list[tuple[int, range]], size: int, span: int
) -> Tasks:
    """Pad a chunk to `size` tasks of `span` points. An empty task stops at once."""
    X, mask = np.zeros((size, *bucket.shape), dtype), np.zeros((size, bucket.shape[1]), bool)
    k = np.ones(size, np.int32)
    points = {name: np.full((size, span), np.nan, dtype) for name in job.points[0]}
    for slot, (index, part) in zip(_slots(size), chunk, strict=False):
        (m, n), _, count, _ = job.entries[index]
        X[slot, :m, :n], mask[slot, :n] = job.data(index), True
        k[slot] = count if isinstance(count, int) else 1
        for name, values in points.items():
            values[slot, : len(part)] = [job.points[point][name] for point in part]
    return Tasks(X, mask, k, points)


def _slots(size: int) -> list[int]:
    """Where tasks go so that the devices are dealt them in turn."""
    return np.arange(size).reshape(jax.device_count(), -1).T.ravel().tolist()


def check_settings(job: Job) -> None:
    """Raise the method's own error for a bad setting, by tracing it with every point in turn."""
    for entry in [entry for entry in job.entries if not entry.fault][:1]:
        bound = None if entry.k == "auto" else 1
        program = Program(job.method, tuple(job.static.items()), bound, False, 1)
        X, mask = jax.ShapeDtypeStruct((2, 2), entry.dtype), np.ones(2, bool)
        for point in job.points:
            call = functools.partial(program.call, mask=mask, k=1, key=job.keys[0], point=point)
            jax.eval_shape(call, X)


def _refusals(job: Job, index: int, status: Status, message: str) -> list[Record]:
    labels = np.full(job.entries[index].shape[1], -1, np.int32)
    return [
        Record(index, point, key, labels, 0, int(status), values.get("lam", np.nan), message)
        for point, values in enumerate(job.points)
        for key in range(len(job.keys))
    ]


def _run_bucket(
    job: Job, bucket: Bucket, dtype: str, max_k: int | None, budget: float, done: Set[Any]
) -> Iterator[list[Record]]:
    devices, light, count = jax.device_count(), _is_light(job), len(job.points)
    # Points share a task where they share an SVD, as long as every device gets a task.
    most = min(_MOST_POINTS, math.ceil(count * len(bucket.members) / devices)) if light else 1
    span = _even_part(count, most)
    parts = [range(start, min(start + span, count)) for start in range(0, count, span)]
    tasks = [(index, part) for index in bucket.members for part in parts]

    # The layout ignores what is done already, so that a resumed run compiles the same programs.
    effort = 20 if light and _searches(job) else 1
    need = memory.solve_bytes(bucket.shape, dtype, light and effort == 1)
    share = math.ceil(len(tasks) / devices)
    width = _even_part(share, _width_limit(need, budget))
    by_time = _CHUNK_SECONDS / (width * span * effort * seconds(*bucket.shape, light))
    by_memory = (budget - width * need) / (width * math.prod(bucket.shape) * 8)
    depth = _even_part(math.ceil(share / width), int(min(by_time, by_memory)))
    size = devices * width * depth
    shares_svd = light and effort == 1 and not job.static.get("affine")
    program = Program(job.method, tuple(job.static.items()), max_k, shares_svd, width)

    tasks = [(index, part) for index, part in tasks if any((index, p) not in done for p in part)]
    for start in range(0, len(tasks), size):
        chunk = tasks[start : start + size]
        out = run_chunk(program, job.keys, _pack(job, bucket, dtype, chunk, size, span))
        yield [
            Record(
                index,
                point,
                key,
                out.labels[slot, offset, key, : job.entries[index].shape[1]].copy(),
                int(out.n_iter[slot, offset, key]),
                int(out.status[slot, offset, key]),
                job.points[point].get("lam", float(out.lam[slot, offset, key])),
                _APPROXIMATE if out.approximate[slot, offset, key] else "",
            )
            for slot, (index, part) in zip(_slots(size), chunk, strict=False)
            for offset, point in enumerate(part)
            for key in range(len(job.keys))
            if (index, point) not in done
        ]


def run_job(job: Job, budget: float, done: Set[Any] = frozenset()) -> Iterator[list[Record]]:
    """Yield the records of each chunk, for the (problem, point) pairs that are not `done`."""
    for index, entry in enumerate(job.entries):
        if entry.fault and (index, 0) not in done:
            yield _refusals(job, index, *entry.fault)
    with one_blas_thread_a_device():
        for bucket, dtype, max_k in _buckets(job):
            try:
                yield from _run_bucket(job, bucket, dtype, max_k, budget, done)
            except memory.TooLargeError as error:
                for index in bucket.members:
                    if (index, 0) not in done:
                        yield _refusals(job, index, Status.INVALID_DATA, str(error))
