"""The compiled program that runs one chunk of padded problems across the devices."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxclar._batch.job import Method
from jaxclar._clustering.cluster import share_svd
from jaxclar._runtime.devices import AXIS, all_devices
from jaxclar._runtime.mappings import with_room


class Tasks(NamedTuple):
    """Padded problems, each with its own part of the grid. The first axis runs over tasks."""

    X: Any  # (tasks, m, n)
    mask: Any  # (tasks, n)
    k: Any  # (tasks,)
    points: dict[str, Any]  # each (tasks, points)


class Outputs(NamedTuple):
    """Each field is (tasks, points, keys), and the labels have a last axis for the samples."""

    labels: Any
    n_iter: Any
    status: Any
    lam: Any  # NaN for a method that reports none
    approximate: Any


class Program(NamedTuple):
    """Everything static about a chunk."""

    method: Method
    static: tuple[tuple[str, Any], ...]
    max_k: int | None  # None when the method estimates k
    shares_svd: bool
    width: int  # how many tasks each device vmaps at once

    def call(self, X: Any, mask: Any, k: Any, key: Array, point: dict[str, Any]) -> Any:
        """The method, on one problem."""
        settings = dict(self.static) | point
        if self.max_k is None:
            return self.method(X, "auto", key=key, mask=mask, **settings)
        return self.method(X, k, key=key, mask=mask, **settings | {"max_k": self.max_k})


def _run_task(program: Program, keys: Array, task: Tasks) -> Outputs:
    X = share_svd(task.X, task.mask) if program.shares_svd else task.X

    def run(point: dict[str, Array], key: Array) -> Outputs:
        out = program.call(X, task.mask, task.k, key, point)
        lam = jnp.asarray(getattr(out, "lam", point.get("lam", jnp.nan)), task.X.dtype)
        approximate = jnp.array(getattr(out, "route", "exact") != "exact")
        return Outputs(out.labels, out.n_iter, out.status, lam, approximate)

    def run_point(point: dict[str, Array]) -> Outputs:
        if len(keys) == 1:
            return jax.tree.map(lambda a: a[None], run(point, keys[0]))
        # vmap repeats only what depends on the key, so the keys share one solve.
        return jax.vmap(functools.partial(run, point))(keys)

    if not task.points:
        return jax.tree.map(lambda a: a[None], run_point({}))
    return lax.map(run_point, task.points)


@functools.lru_cache(maxsize=64)
def _compiled(program: Program) -> Any:
    mesh, split, whole = all_devices(), PartitionSpec(AXIS), PartitionSpec()

    def on_device(keys: Array, tasks: Tasks) -> Any:
        run = functools.partial(_run_task, program, keys)
        return lax.map(run, tasks, batch_size=program.width if program.width > 1 else None)

    sharded = jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    gathered = whole if jax.process_count() > 1 else split
    return jax.jit(with_room(sharded), out_shardings=NamedSharding(mesh, gathered))


def run_chunk(program: Program, keys: Array, tasks: Tasks) -> Outputs:
    """Run tasks that every process holds in full, and give every process all the results."""
    split = NamedSharding(all_devices(), PartitionSpec(AXIS))
    placed = jax.tree.map(
        lambda a: jax.make_array_from_callback(a.shape, split, a.__getitem__), tasks
    )
    return Outputs(*map(np.asarray, _compiled(program)(keys, placed)))
