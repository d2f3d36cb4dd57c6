"""The compiled program that runs one chunk of padded problems across the devices."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxclar._batch.methods import Answer
from jaxclar._pipeline import pipeline
from jaxclar._pipeline.arguments import make_settings
from jaxclar._pipeline.cluster import cluster
from jaxclar._pipeline.result import conclude
from jaxclar._runtime.compilation import quick_options
from jaxclar._runtime.devices import AXIS, all_devices, from_host
from jaxclar._runtime.mappings import with_room


class Tasks(NamedTuple):
    """Padded problems, each with its own part of the grid. The first axis runs over tasks."""

    X: Any  # (tasks, m, n)
    mask: Any  # (tasks, n)
    k: Any  # (tasks,)
    points: dict[str, Any]  # each leaf is (tasks, points)


class Program(NamedTuple):
    """Everything static about a chunk."""

    method: Any
    static: tuple[tuple[str, Any], ...]
    max_k: int | None  # None when the method estimates k
    width: int  # how many tasks each device vmaps at once

    def arguments(self, k: Any, key: Array, point: dict[str, Any]) -> dict[str, Any]:
        """Return the arguments of the method, apart from the data."""
        bound = {"k": "auto"} if self.max_k is None else {"k": k, "max_k": self.max_k}
        return dict(self.static) | point | bound | {"key": key}

    def call(self, X: Any, mask: Any, arguments: dict[str, Any]) -> Any:
        """Run the method on one problem."""
        named = {name: value for name, value in arguments.items() if name != "k"}
        return self.method(X, arguments["k"], mask=mask, **named)


def _method_for(program: Program, task: Tasks, key: Array) -> Callable[[dict[str, Any]], Any]:
    """Return the method on one task. With `cluster`, all the arguments share one basis."""
    X, mask = task.X, task.mask
    if program.method is cluster:
        first = jax.tree.map(lambda values: values[0], task.points)
        shared = make_settings(X, mask, **program.arguments(task.k, key, first))
        if shared.landmarks is None:
            samples = pipeline.prepare_with_basis(X, mask, shared)

            def from_basis(arguments: dict[str, Any]) -> Any:
                settings = make_settings(X, mask, **arguments)
                return conclude(*pipeline.label_and_describe(samples, settings), settings=settings)

            return from_basis
    return functools.partial(program.call, X, mask)


def _run_task(program: Program, keys: Array, task: Tasks) -> Answer:
    method = _method_for(program, task, keys[0])

    def run(point: dict[str, Array], key: Array) -> Answer:
        out = method(program.arguments(task.k, key, point))
        lam = jnp.asarray(getattr(out, "lam", point.get("lam", jnp.nan)), task.X.dtype)
        approximate = jnp.array(getattr(out, "route", "exact") != "exact")
        return Answer(out.labels, out.n_iter, out.status, lam, approximate)

    def run_point(point: dict[str, Array]) -> Answer:
        if len(keys) == 1:
            return jax.tree.map(lambda a: a[None], run(point, keys[0]))
        # vmap repeats only what depends on the key, so the keys share one solve.
        return jax.vmap(functools.partial(run, point))(keys)

    if not task.points:
        return jax.tree.map(lambda a: a[None], run_point({}))
    return lax.map(run_point, task.points)


@functools.lru_cache(maxsize=64)
def _compiled(program: Program) -> Callable[[Array, Tasks], Answer]:
    mesh, split, whole = all_devices(), PartitionSpec(AXIS), PartitionSpec()

    def on_device(keys: Array, tasks: Tasks) -> Any:
        run = functools.partial(_run_task, program, keys)
        return lax.map(run, tasks, batch_size=program.width if program.width > 1 else None)

    sharded = jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    gathered = NamedSharding(mesh, whole if jax.process_count() > 1 else split)
    options = quick_options() if program.method is cluster and program.max_k else None
    return jax.jit(with_room(sharded), out_shardings=gathered, compiler_options=options)


def place(tasks: Tasks) -> Tasks:
    """Send each device its share of the tasks."""
    split = NamedSharding(all_devices(), PartitionSpec(AXIS))
    return jax.tree.map(lambda A: from_host(A, split), tasks)


def start_chunk(program: Program, keys: Array, tasks: Tasks) -> Answer:
    """Set placed tasks running. Every process will get all the results."""
    return _compiled(program)(keys, tasks)
