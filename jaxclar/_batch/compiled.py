"""Runs as compiled batches: problems are padded to a few shapes, and spread over the devices."""

import collections
import functools
import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxclar._batch import methods
from jaxclar._batch.job import Job, Record, Task
from jaxclar._batch.methods import Answer
from jaxclar._penalties.base import Penalty
from jaxclar._pipeline import pipeline
from jaxclar._pipeline.arguments import make_settings
from jaxclar._pipeline.cluster import cluster
from jaxclar._pipeline.result import conclude
from jaxclar._pipeline.route import default_budget
from jaxclar._runtime import host, mappings, memory
from jaxclar._runtime.buckets import COMPILING, plan_buckets, seconds
from jaxclar._runtime.compilation import quick_options
from jaxclar._runtime.devices import AXIS, mesh_over
from jaxclar._solver.footprint import solve_bytes
from jaxclar._solver.model import check_model
from jaxclar._status import Status

_MOST_POINTS = 64  # of the grid in one task
# On a CPU a single call on the diagonal route compiles next to nothing. So a batch of those is
# compiled only once so many runs have been asked for.
_WORTH_COMPILING = 300
_DIAGONAL_COMPILING = 0.3  # seconds that one more of those programs costs, beside the others
_AT_ONCE = 16  # programs that are held at a time
_FEW_SAMPLES = 1024  # for which LAPACK gains nothing from threads
_asked_for: collections.Counter[Any] = collections.Counter()


class Program(NamedTuple):
    """Everything static about a batch."""

    method: Any
    static: tuple[tuple[str, Any], ...]
    max_k: int


class Chunk(NamedTuple):
    """Padded problems, each with its own part of the grid. The first axis runs over tasks."""

    X: Any  # (tasks, m, n)
    mask: Any  # (tasks, n)
    k: Any  # (tasks,)
    points: dict[str, Any]  # each leaf is (tasks, points)


class Group(NamedTuple):
    """Tasks of one job that share a compiled program."""

    tasks: list[Task]
    program: Program
    shape: tuple[int, int]
    span: int  # points in a task
    size: int  # tasks in a chunk


def _method_for(program: Program, one: Chunk) -> Callable[..., Any]:
    """Return the method on one problem. With `cluster`, all the points share one basis."""
    X, mask = one.X, one.mask
    given: Any = dict(program.static, max_k=program.max_k)
    if program.method is cluster:
        first = jax.tree.map(lambda values: values[0], one.points)
        shared = make_settings(X, mask, one.k, **given, **first)
        if shared.landmarks is None:
            samples = pipeline.prepare_with_basis(X, mask, shared)

            def from_basis(**point: Any) -> Any:
                settings = make_settings(X, mask, one.k, **given, **point)
                return conclude(*pipeline.label_and_describe(samples, settings), settings=settings)

            return from_basis
    return functools.partial(program.method, X, one.k, mask=mask, **given)


def _run_task(program: Program, keys: Array, one: Chunk) -> Answer:
    method = _method_for(program, one)

    def run(point: dict[str, Array], key: Array) -> Answer:
        out = method(**point, key=key)
        lam = jnp.asarray(getattr(out, "lam", point.get("lam", jnp.nan)), one.X.dtype)
        approximate = jnp.array(getattr(out, "route", "exact") != "exact")
        return Answer(out.labels, out.n_iter, out.status, lam, approximate)

    def run_point(point: dict[str, Array]) -> Answer:
        if len(keys) == 1:
            return jax.tree.map(lambda A: A[None], run(point, keys[0]))
        # vmap repeats only what depends on the key, so the keys share one solve.
        return jax.vmap(functools.partial(run, point))(keys)

    if not one.points:
        return jax.tree.map(lambda A: A[None], run_point({}))
    return lax.map(run_point, one.points)


@functools.lru_cache(maxsize=64)
def _on_all_devices(program: Program) -> Any:
    def on_device(keys: Array, chunk: Chunk) -> Any:
        mappings.make_room()
        run = functools.partial(_run_task, program, keys)
        return (jax.vmap(run) if len(chunk.X) > 1 else functools.partial(lax.map, run))(chunk)

    split, mesh = PartitionSpec(AXIS), mesh_over(jax.local_devices())
    specs: Any = dict(in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)
    sharded = jax.shard_map(on_device, mesh=mesh, **specs)
    return jax.jit(sharded, compiler_options=quick_options())


def _suits_padding(setting: Any) -> bool:
    """An array fits one size, and a function of the user's would see the padded one."""
    if isinstance(setting, Penalty):
        return setting._may_pad
    return not (np.ndim(setting) or callable(setting))


def _is_diagonal(job: Job) -> bool:
    given = {"norm": "fro", "rank": "logdet", "on_z": ()} | job.static | job.first_point
    return (
        job.method is cluster and check_model(*map(given.get, ("norm", "rank", "on_z"))).is_diagonal
    )


def _waits_to_compile(job: Job) -> bool:
    """Return whether a job runs as single calls until `_WORTH_COMPILING` runs were asked for."""
    return _is_diagonal(job) and jax.default_backend() == "cpu" and jax.device_count() == 1


def _traces(job: Job) -> bool:
    """Return whether a user's method can be traced, and gives all that a batch reports."""
    program, task = Program(job.method, tuple(job.static.items()), 1), Task(job, job.sound[0], ())
    one = jax.tree.map(lambda A: A[0], _pack(Group([task], program, task.entry.shape, 1, 1), []))
    try:
        hash(program)
        jax.eval_shape(functools.partial(_run_task, program), job.stacked_keys, one)
    except Exception:  # Whatever is wrong with it shows again when it runs as it is.
        return False
    return True


def suits(job: Job) -> bool:
    """Return whether a job can be padded and traced, and gains from that."""
    method, given = job.method, job.static | job.first_point
    takes_padding = not methods.is_estimator(method) and not methods.takes_views(method)
    takes_padding &= all(methods.takes(method, name) for name in ("key", "mask", "max_k"))
    settings = jax.tree.leaves([job.static, job.points], lambda one: isinstance(one, Penalty))
    needs_host = any(entry.k == "auto" for entry in job.entries) or job.passes_gaps
    needs_host |= method is cluster and (given.get("lam", "auto") == "auto" or "kernel" in given)
    if needs_host or not (job.sound and takes_padding and all(map(_suits_padding, settings))):
        return False
    if _waits_to_compile(job):
        _asked_for[str(job.static)] += len(job.sound) * len(job.points) * len(job.keys)
        return _asked_for[str(job.static)] >= _WORTH_COMPILING
    return methods.is_ours(method) or _traces(job)


def _even_part(total: int, most: float) -> int:
    """Return the size of the fewest near-equal parts of `total` that are at most `most`."""
    return math.ceil(total / math.ceil(total / max(int(most), 1)))


def _width(need: int, budget: float) -> float:
    """Return how many tasks a device may vmap. On a CPU that is slower than a loop."""
    return 1 if jax.default_backend() == "cpu" else budget / need


def plan(job: Job, budget: float) -> Iterator[Group]:
    """Group a job's tasks by precision and padded shape. Every process gets the same tasks."""
    diagonal, points, devices = _is_diagonal(job), list(job.points), jax.local_device_count()
    is_cheap = diagonal or not methods.takes(job.method, "max_iter")
    worth = _DIAGONAL_COMPILING if _waits_to_compile(job) else COMPILING
    for dtype in sorted({job.entries[index].dtype for index in job.sound}):

        def may_pad(m: Any, n: Any, dtype: str = dtype) -> Any:
            """Padding must not come so near to the budget that it could change the route."""
            return solve_bytes((m, n), dtype, diagonal) < default_budget() / 3

        shapes = {i: job.entries[i].shape for i in job.sound if job.entries[i].dtype == dtype}
        for shape, members in plan_buckets(
            shapes, lambda m, n: len(points) * seconds(m, n, is_cheap), may_pad, worth
        ):
            # Points share a task where they share an SVD, as long as every device gets a task.
            each = math.ceil(len(points) * len(members) / jax.device_count())
            span = _even_part(len(points), min(_MOST_POINTS, each) if diagonal else 1)
            parts = [tuple(points[start : start + span]) for start in range(0, len(points), span)]
            tasks = [Task(job, index, part) for index in members for part in parts]
            share = math.ceil(len(tasks) / jax.device_count())
            width = _even_part(share, _width(solve_bytes(shape, dtype, diagonal), budget))
            max_k = max(int(job.entries[index].k) for index in members)
            program = Program(job.method, tuple(job.static.items()), max_k)
            yield Group(tasks, program, shape, span, devices * width)


def _pack(group: Group, tasks: list[Task]) -> Chunk:
    """Pad some tasks to a chunk of the group. An empty place stops at once."""
    job, dtype, size = group.tasks[0].job, group.tasks[0].entry.dtype, group.size
    X, mask = np.zeros((size, *group.shape), dtype), np.zeros((size, group.shape[1]), bool)
    k = np.ones(size, np.int32)
    points = jax.tree.map(lambda _: np.full((size, group.span), np.nan, dtype), job.first_point)
    for slot, task in enumerate(tasks):
        m, n = task.entry.shape
        X[slot, :m, :n], mask[slot, :n], k[slot] = job.data(task.index), True, task.entry.k
        given = zip(*(jax.tree.leaves(job.points[point]) for point in task.points), strict=True)
        for leaf, values in zip(jax.tree.leaves(points), given, strict=True):
            leaf[slot, : len(values)] = values
    return Chunk(X, mask, k, points)


def _placed(group: Group, tasks: list[Task]) -> tuple[Array, Chunk]:
    mesh = mesh_over(jax.local_devices())
    layouts = NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec(AXIS))
    return jax.device_put((group.tasks[0].job.stacked_keys, _pack(group, tasks)), layouts)


def _compile(lowered: Any, tracing: float) -> tuple[Any, float]:
    start = time.perf_counter()
    return lowered.compile(), tracing + time.perf_counter() - start


def _run_chunk(
    executable: Any, compiling: float, tasks: list[Task], placed: tuple[Array, Chunk]
) -> list[Record]:
    start, keys = time.perf_counter(), range(len(tasks[0].job.keys))
    with jax.enable_x64(placed[1].X.dtype == np.float64):
        out = jax.device_get(host.wait(executable(*placed)))
    each = (time.perf_counter() - start) / len(keys) / sum(len(task.points) for task in tasks)
    return [
        task.record(point, key, Answer(*(A[slot, offset, key] for A in out)), [each, compiling])
        for slot, task in enumerate(tasks)
        for offset, point in enumerate(task.points)
        for key in keys
    ]


def _run_group(group: Group, executable: Any, compiling: float) -> Iterator[list[Record]]:
    """Pack the next chunk while others run. A small problem fills only one core of a CPU."""
    tasks, devices = group.tasks, jax.local_device_count()
    compiling /= len(tasks[0].job.keys) * sum(len(task.points) for task in tasks)
    is_small = _is_diagonal(tasks[0].job) or group.shape[1] <= _FEW_SAMPLES
    at_once = host.threads() // devices if is_small and jax.default_backend() == "cpu" else 1
    chunks = (tasks[start : start + group.size] for start in range(0, len(tasks), group.size))
    run = functools.partial(_run_chunk, executable, compiling)
    with host.one_blas_thread(is_small or devices > 1):
        yield from host.in_turn(
            run, ((one, _placed(group, one)) for one in chunks), max(at_once, 1)
        )


def run(groups: list[Group]) -> Iterator[list[Record]]:
    """Yield the records of each chunk. Programs compile side by side, before any runs."""
    for start in range(0, len(groups), _AT_ONCE):
        compiling = []
        with ThreadPoolExecutor(host.threads()) as pool:
            for group in groups[start : start + _AT_ONCE]:
                began = time.perf_counter()
                try:
                    lowered = _on_all_devices(group.program).lower(*_placed(group, []))
                except memory.TooLargeError as error:
                    yield from (task.refusals(Status.RAISED, str(error)) for task in group.tasks)
                    continue
                compiling.append(
                    (group, pool.submit(_compile, lowered, time.perf_counter() - began))
                )
        for group, future in compiling:
            yield from _run_group(group, *future.result())
