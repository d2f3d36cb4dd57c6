"""The devices and processes that share a computation."""

import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxclar._arrays.meshes import mesh_of

AXIS = "devices"
T = TypeVar("T")


def mesh_over(devices: list[Any]) -> Mesh:
    """Return these devices along one axis."""
    return Mesh(np.array(devices), (AXIS,))


def share_out(X: Any) -> tuple[Any, AbstractMesh | Mesh]:
    """Return X, and the mesh for its columns: the user's own, or else one of all devices.

    A JAX array, or a matrix whose columns do not divide evenly, is left for `jit` to move.
    """
    if not (mesh := mesh_of(X)).empty:
        return X, mesh
    everywhere = mesh_over(jax.devices())
    if isinstance(X, jax.Array) or X.shape[1] % jax.device_count():
        return X, everywhere
    by_columns = NamedSharding(everywhere, PartitionSpec(None, AXIS))
    return jax.make_array_from_callback(X.shape, by_columns, X.__getitem__), everywhere


def _replicated(A: jax.Array) -> np.ndarray:
    whole = NamedSharding(A.sharding.mesh, PartitionSpec())  # type: ignore[attr-defined]
    return np.asarray(A if A.is_fully_replicated else jax.jit(_same, out_shardings=whole)(A))


def _same(A: jax.Array) -> jax.Array:
    return A


def to_each_process(tree: T) -> T:
    """Give each process its own copy of the arrays that lie on the devices of several."""

    def local(A: Any) -> Any:
        is_shared = not isinstance(A, jax.core.Tracer) and not A.is_fully_addressable
        return _replicated(A) if is_shared else A

    return jax.tree.map(local, tree)


def _gather(row: np.ndarray) -> np.ndarray:
    """Return a row from each process. It takes one device of each, however many they have."""
    one_each = [jax.local_devices(index)[0] for index in range(jax.process_count())]
    by_rows = NamedSharding(mesh_over(one_each), PartitionSpec(AXIS))
    shape = len(one_each), len(row)
    return _replicated(jax.make_array_from_callback(shape, by_rows, lambda _: row[None]))


def on_every_process(function: Callable[[], T]) -> list[T]:
    """Run a function on each process, and give all of them every result, or the first error."""
    if jax.process_count() == 1:
        return [function()]
    try:
        payload = pickle.dumps((function(), None))
    except Exception as error:  # It is raised below, so that no process is left waiting.
        payload = pickle.dumps((None, error))
    longest = int(_gather(np.array([len(payload)], np.int32)).max())
    padded = payload.ljust(max(1 << longest.bit_length(), 2**16))  # Few sizes need few programs.
    answers = [pickle.loads(row.tobytes()) for row in _gather(np.frombuffer(padded, np.uint8))]
    for _, failure in answers:
        if failure is not None:
            raise failure
    return [result for result, _ in answers]


def on_first_process(function: Callable[[], T]) -> T:
    """Run a function on process 0, and return its result, or raise its error, on all."""
    results: Any = on_every_process(function if jax.process_index() == 0 else lambda: None)
    return results[0]
