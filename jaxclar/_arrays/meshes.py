"""Living inside a mesh that the user made."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import AbstractMesh, PartitionSpec

P = ParamSpec("P")
T = TypeVar("T")


def mesh_of(tree: Any) -> AbstractMesh:
    """Return the mesh that is set, or else that of some array in the tree. It may be empty."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    meshes = (jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays))
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def with_automatic_axes(function: Callable[..., T], *arrays: Any) -> T:
    """Call a traced function, and leave its layout along a mesh's explicit axes to the compiler.

    Explicit axes would have every product and every index say how its result is split. The
    results here are whole on every device.
    """
    mesh = mesh_of(arrays)
    if not mesh.explicit_axes:
        return function(*arrays)
    with jax.sharding.use_abstract_mesh(mesh):
        axes, whole = mesh.explicit_axes, PartitionSpec()
        return jax.sharding.auto_axes(function, axes=axes, out_sharding=whole)(*arrays)


def in_any_mesh(function: Callable[P, T]) -> Callable[P, T]:
    """Apply `with_automatic_axes` to the traced arguments of a function that is not compiled."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        leaves, tree = jax.tree.flatten((args, kwargs))
        traced = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
        if not (traced and mesh_of(traced).explicit_axes):
            return function(*args, **kwargs)

        def call(traced: dict[int, Any]) -> T:
            merged = [traced.get(i, leaf) for i, leaf in enumerate(leaves)]
            args, kwargs = jax.tree.unflatten(tree, merged)
            return function(*args, **kwargs)

        return jax.jit(functools.partial(with_automatic_axes, call))(traced)

    return wrapped


def outside_mesh(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function that places its own data as if no mesh were set."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        if jax.sharding.get_abstract_mesh().empty:
            return function(*args, **kwargs)
        with jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ())):  # JAX 0.8 takes no None
            return function(*args, **kwargs)

    return wrapped
