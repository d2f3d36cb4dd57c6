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


def all_devices() -> Mesh:
    """Return every device of every process, along one axis."""
    return Mesh(np.array(jax.devices()), (AXIS,))


def from_host(A: np.ndarray, sharding: NamedSharding) -> jax.Array:
    """Send each device its share of an array that every process holds in full."""
    return jax.make_array_from_callback(A.shape, sharding, A.__getitem__)


def share_out(X: Any) -> tuple[Any, AbstractMesh | Mesh]:
    """Return X, and the mesh for its columns: the user's own, or else one of all devices.

    A JAX array, or a matrix whose columns do not divide evenly, is left for `jit` to move.
    """
    if not (mesh := mesh_of(X)).empty:
        return X, mesh
    if isinstance(X, jax.Array) or X.shape[1] % jax.device_count():
        return X, all_devices()
    return from_host(X, NamedSharding(all_devices(), PartitionSpec(None, AXIS))), all_devices()


def on_first_process(function: Callable[[], T]) -> T:
    """Run a function on process 0, and return its result, or raise its error, on all."""
    if jax.process_count() == 1:
        return function()
    from jax.experimental.multihost_utils import broadcast_one_to_all

    payload = b""
    if jax.process_index() == 0:
        try:
            payload = pickle.dumps((function(), None))
        except Exception as error:  # raised below, so that no process is left waiting
            payload = pickle.dumps((None, error))
    size = int(broadcast_one_to_all(np.int32(len(payload))))
    received = broadcast_one_to_all(np.frombuffer(payload.ljust(size), np.uint8))
    result, failure = pickle.loads(np.asarray(received, np.uint8).tobytes())
    if failure is not None:
        raise failure
    return result


def same_on_all_processes(digest: str) -> bool:
    """Return whether every process holds this same hexadecimal digest."""
    if jax.process_count() == 1:
        return True
    from jax.experimental.multihost_utils import process_allgather

    mine = np.frombuffer(bytes.fromhex(digest), np.uint8)
    return bool((process_allgather(mine) == mine).all())
