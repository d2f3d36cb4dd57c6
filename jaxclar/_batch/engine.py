"""Cut a job into chunks that fit in memory, and run them."""

import functools
import math
from collections.abc import Iterator, Set
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxclar._batch import methods
from jaxclar._batch.buckets import Bucket, plan_buckets, seconds
from jaxclar._batch.job import CHUNK_SECONDS, Job, Record
from jaxclar._batch.methods import Answer
from jaxclar._batch.program import Program, Tasks, place, start_chunk
from jaxclar._batch.singly import run_singly
from jaxclar._penalties.base import Penalty
from jaxclar._pipeline.arguments import make_settings
from jaxclar._pipeline.cluster import cluster
from jaxclar._pipeline.route import default_budget
from jaxclar._runtime import host, memory
from jaxclar._runtime.clock import timed
from jaxclar._solver.footprint import solve_bytes
from jaxclar._status import Status

_MOST_POINTS = 64  # of the grid in one task
_CPU_CACHE = 2**20  # on a CPU, vmap gains only while its whole batch stays in the cache


class _Work(NamedTuple):
    """What the method's settings say about its cost."""

    diagonal: bool = False  # whether the solver takes its diagonal route
    searches: bool = False  # whether it cuts several graphs in place of one
    singly: bool = False  # whether it runs as single calls


def _suits_padding(setting: Any) -> bool:
    """An array fits one size, and a function of the user's would see the padded one."""
    if isinstance(setting, Penalty):
        return setting._may_pad
    return not (np.ndim(setting) or callable(setting))


def _can_pad(job: Job) -> bool:
    """Return whether the method is called like `cluster`, and its settings suit any padding."""
    if job.passes_gaps or methods.is_estimator(job.method) or "kernel" in job.static:
        return False
    is_like_ours = all(methods.takes(job.method, name) for name in ("key", "mask", "max_k"))
    settings = [job.static, *job.points.values()]
    leaves = jax.tree.leaves(settings, is_leaf=lambda one: isinstance(one, Penalty))
    return is_like_ours and not methods.takes_views(job.method) and all(map(_suits_padding, leaves))


def check_settings(job: Job) -> _Work:
    """Raise the error of one of our methods for a bad setting, by trying every point in turn."""
    work, is_ours = _Work(singly=not _can_pad(job)), methods.is_ours(job.method)
    entry = next((entry for entry in job.entries if not entry.fault), None)
    if entry is None or (work.singly and not is_ours):
        return work
    program = Program(job.method, tuple(job.static.items()), None if entry.k == "auto" else 1, 1)
    smallest = 2, max(2, job.static.get("min_k", 0))
    shape = smallest if is_ours and not work.singly else entry.shape
    X, mask = jax.ShapeDtypeStruct(shape, entry.dtype), np.ones(shape[1], bool)
    for point in job.points.values():
        arguments = program.arguments(1, job.keys[0], point)
        if job.method is cluster:
            arguments |= {"route": None} if work.singly else {}
            settings = make_settings(X, mask, **arguments)
            is_on_numpy = settings.choose_lam or settings.choose_k
            searches = settings.choose_lam or settings.choose_k
            work = _Work(settings.is_diagonal, searches, work.singly or is_on_numpy)
        elif is_ours and entry.k != "auto":
            jax.eval_shape(functools.partial(program.call, mask=mask, arguments=arguments), X)
        elif not _traces(program, X, mask, point, job.keys[0]):
            return _Work(singly=True)
    return work


def _traces(program: Program, X: Any, mask: Any, point: Any, key: Any) -> bool:
    """Return whether a user's method can be traced, and gives all that a batch reports."""

    def fields(X: Any, mask: Any, k: Any, key: Any, point: Any) -> Any:
        found = program.call(X, mask, program.arguments(k, key, point))
        return found.labels, found.n_iter, found.status

    try:
        hash(program)
        jax.eval_shape(fields, X, mask, np.int32(1), key, point)
    except Exception:  # Whatever is wrong with it shows again when it runs as it is.
        return False
    return True


def _width_limit(need: int, budget: float) -> int:
    """Return how many tasks a device may vmap."""
    if jax.default_backend() != "cpu":
        return int(budget // need)
    # A batched LAPACK call waits on XLA's thread pool from inside it, so on several CPU devices
    # at once it can deadlock.
    return 1 if jax.local_device_count() > 1 else int(min(budget, _CPU_CACHE) // need)


def _even_part(total: int, most: int) -> int:
    """Return the size of the fewest near-equal parts of `total` that are at most `most`."""
    return math.ceil(total / math.ceil(total / max(most, 1)))


def _may_pad(dtype: str, diagonal: bool, m: Any, n: Any) -> Any:
    """Return whether a shape is so far inside the budget that padding to it changes no route.

    The rest of the budget is for the graphs that a search holds.
    """
    return solve_bytes((m, n), dtype, diagonal) < default_budget() / 3


def _buckets(job: Job, work: _Work) -> Iterator[tuple[Bucket, str]]:
    """Yield each bucket with its precision. Problems whose k is estimated have their own."""
    kinds: dict[tuple[str, bool], dict[int, tuple[int, int]]] = {}
    for index, entry in enumerate(job.entries):
        if not entry.fault:
            kinds.setdefault((entry.dtype, entry.k == "auto"), {})[index] = entry.shape
    # More points justify more buckets, but each of those is a compilation to wait for.
    diagonal, weight = work.diagonal, len(job.points) ** 0.5 * (2 if work.searches else 1)
    for (dtype, _), shapes in kinds.items():
        may_pad = functools.partial(_may_pad, dtype, diagonal)
        for bucket in plan_buckets(shapes, lambda m, n: weight * seconds(m, n, diagonal), may_pad):
            yield bucket, dtype


def _pack(
    job: Job, bucket: Bucket, dtype: str, chunk: list[tuple[int, list[int]]], size: int, span: int
) -> Tasks:
    """Pad a chunk to `size` tasks of `span` points. An empty task stops at once."""
    X, mask = np.zeros((size, *bucket.shape), dtype), np.zeros((size, bucket.shape[1]), bool)
    k, first = np.ones(size, np.int32), next(iter(job.points.values()))
    points = jax.tree.map(lambda _: np.full((size, span), np.nan, dtype), first)
    for slot, (index, part) in zip(_slots(size), chunk, strict=False):
        (m, n), count = job.entries[index].shape, job.entries[index].k
        X[slot, :m, :n], mask[slot, :n] = job.data(index), True
        k[slot] = count if isinstance(count, int) else 1
        given = zip(*(jax.tree.leaves(job.points[point]) for point in part), strict=True)
        for leaf, values in zip(jax.tree.leaves(points), given, strict=True):
            leaf[slot, : len(part)] = values
    return Tasks(X, mask, k, points)


def _slots(size: int) -> list[int]:
    """Return where tasks go so that the devices are dealt them in turn."""
    return np.arange(size).reshape(jax.device_count(), -1).T.ravel().tolist()


def _refusals(job: Job, index: int, status: Status, message: str) -> list[Record]:
    keys = range(len(job.keys))
    return [job.refusal(index, point, key, status, message) for point in job.points for key in keys]


def _run_bucket(
    job: Job, work: _Work, bucket: Bucket, dtype: str, budget: float, done: Set[Any]
) -> Iterator[list[Record]]:
    devices, diagonal, count = jax.device_count(), work.diagonal, len(job.points)
    # Points share a task where they share an SVD, as long as every device gets a task.
    most = min(_MOST_POINTS, math.ceil(count * len(bucket.members) / devices)) if diagonal else 1
    span = _even_part(count, most)
    parts = [list(job.points)[start : start + span] for start in range(0, count, span)]
    tasks = [(index, part) for index in bucket.members for part in parts]

    # The layout ignores what is done already, so that a resumed run compiles the same programs.
    graphs = 5 if diagonal and work.searches else 1
    need = solve_bytes(bucket.shape, dtype, diagonal and graphs == 1)
    share = math.ceil(len(tasks) / devices)
    width = _even_part(share, _width_limit(need, budget))
    by_time = CHUNK_SECONDS / (width * span * graphs * (seconds(*bucket.shape, diagonal) + 1e-3))
    by_memory = (budget - width * need) / (width * math.prod(bucket.shape) * 8)
    depth = _even_part(math.ceil(share / width), int(min(by_time, by_memory)))
    size = devices * width * depth
    counts = [job.entries[index].k for index in bucket.members]
    max_k = None if "auto" in counts else max(map(int, counts))
    program = Program(job.method, tuple(job.static.items()), max_k, width)

    tasks = [(index, part) for index, part in tasks if any((index, p) not in done for p in part)]
    chunks = [tasks[start : start + size] for start in range(0, len(tasks), size)]
    placed = (place(_pack(job, bucket, dtype, chunk, size, span)) for chunk in chunks)
    ready: Any = next(placed, None)
    for chunk in chunks:
        with timed() as clock:
            running = start_chunk(program, job.keys, ready)
            ready = next(placed, None)  # the host prepares the next chunk while this one runs
            out = jax.device_get(host.wait(running))
        shares = np.divide(clock, len(job.keys) * sum(len(part) for _, part in chunk)).tolist()
        yield [
            job.record(index, point, key, Answer(*(A[slot, offset, key] for A in out)), shares)
            for slot, (index, part) in zip(_slots(size), chunk, strict=False)
            for offset, point in enumerate(part)
            for key in range(len(job.keys))
            if (index, point) not in done
        ]


def run_job(job: Job, budget: float, done: Set[Any] = frozenset()) -> Iterator[list[Record]]:
    """Yield the records of each chunk, for the (problem, point) pairs that are not `done`."""
    for index, entry in enumerate(job.entries):
        if entry.fault and (index, min(job.points)) not in done:
            yield _refusals(job, index, *entry.fault)
    work = check_settings(job)
    if work.singly:
        yield from run_singly(job, done)
        return
    with host.one_blas_thread(work.diagonal or jax.local_device_count() > 1):
        for bucket, dtype in _buckets(job, work):
            try:
                yield from _run_bucket(job, work, bucket, dtype, budget, done)
            except memory.TooLargeError as error:
                for index in bucket.members:
                    if (index, min(job.points)) not in done:
                        yield _refusals(job, index, Status.INVALID_DATA, str(error))
