"""The one place that decides what is compiled.

The solver always is. The rest of the dense algebra is compiled as part of a user's own program, on
an accelerator, or where that pays; any other eager call runs it on NumPy.
"""

import contextlib
import functools
import inspect
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxclar._arrays import meshes
from jaxclar._arrays.columns import is_sparse
from jaxclar._arrays.numerics import full_precision
from jaxclar._runtime import host, mappings, memory
from jaxclar._validation.checks import is_concrete, is_on_host

T = TypeVar("T")
Stage = Callable[..., T]

# From so many entries on, a compiled stage wins back the time that compiling it takes.
_LARGE_ON_A_CPU, _LARGE_ON_AN_ACCELERATOR = 2**26, 2**20
# These take a third off the time to compile a solve, half off a fill, and nine tenths off a random
# draw. They slow the sums over sparse edges, so what cuts a graph does without them.
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


@functools.cache
def quick_options() -> dict[str, Any]:
    """Return the options of `_QUICK` on a CPU: those that XLA knows and the user left open."""
    flags, options = os.environ.get("XLA_FLAGS", ""), dict[str, Any]()
    for name, value in _QUICK.items() if jax.default_backend() == "cpu" else ():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda a: a, compiler_options={name: value}).lower(0).compile()
            options |= {} if name in flags else {name: value}
    return options


def _jit(function: Stage[T], options: dict[str, Any] | None) -> Stage[T]:
    parameters = inspect.signature(function).parameters.values()
    static = [one.name for one in parameters if one.kind is one.KEYWORD_ONLY]

    @functools.wraps(function)
    def body(*args: Any, **kwargs: Any) -> T:
        mappings.make_room()
        fixed = {name: kwargs.pop(name) for name in static if name in kwargs}
        exact = functools.partial(full_precision(function), **fixed)
        return meshes.with_automatic_axes(lambda a, named: exact(*a, **named), args, kwargs)

    return jax.jit(body, static_argnames=static, compiler_options=options)


def compiled(
    function: Stage[T], pays: Callable[..., bool] | None = None, *, quickly: bool = True
) -> Stage[T]:
    """Return `jax.jit` of a function, with its products at full precision.

    Its keyword-only parameters are static, and all the others are traced.

    Args:
        function: a stage of the library.
        pays: for a stage that also runs on NumPy: whether to compile an eager call with these
            arguments. Such a stage gives NumPy's arrays either way.
        quickly: whether an eager call gets `quick_options`, if the stage runs only on JAX.
    """
    program = _jit(function, None)
    alone = functools.cache(lambda: _jit(function, quick_options()) if quickly else program)

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> T:
        if pays is None:
            return (alone() if host.is_eager(args, kwargs) else program)(*args, **kwargs)
        arrays = jax.tree.leaves(args)
        if not (host.is_eager(arrays) and all(map(is_concrete, arrays))):
            args = jax.tree.map(lambda A: memory.make_dense(A, "a traced call"), args)
            with jax.numpy_dtype_promotion("standard"):  # As in NumPy, masks count as numbers.
                return program(*args, **kwargs)
        has_sparse = any(map(is_sparse, arrays))
        with host.numpy_settings():
            if not has_sparse and pays(*args):
                return host.fetch(program(*args, **kwargs))
            args = host.fetch(args, where=is_concrete if has_sparse else is_on_host)
            return full_precision(function)(*args, **kwargs)

    return run


def never(*_: Any) -> bool:
    """Say that a chain of stages runs in Python. Data on an accelerator stay there, for those."""
    return False


def if_large(*args: Any, entries: int = 0, products: int = 0) -> bool:
    """Return whether the arguments are on an accelerator, or the work is large enough to compile.

    `entries` counts what NumPy would go over several times where XLA fuses the work. The entries of
    `products` count only on an accelerator, since NumPy multiplies as fast as XLA.
    """
    arrays = jax.tree.leaves(args)
    if entries >= _LARGE_ON_A_CPU or not all(map(is_on_host, arrays)):
        return True
    is_large = max(entries, products, *map(np.size, arrays)) >= _LARGE_ON_AN_ACCELERATOR
    return is_large and not is_on_host(jax.device_put(np.int32(0)))
