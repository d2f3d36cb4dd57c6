"""The one place that decides what is compiled.

The solver always is. The rest of the dense algebra is compiled as part of a user's own program, on
an accelerator, or where that pays; any other eager call runs it on NumPy.

A function's keyword-only parameters are static, and all the others are traced.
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
# draw. They slow the sums over sparse edges, so what cuts a graph is `jitted` without them.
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


def jitted(function: Stage[T], options: dict[str, Any] | None = None) -> Stage[T]:
    """Return `jax.jit` of a function, with its products at full precision."""
    parameters = inspect.signature(function).parameters.values()
    static = [one.name for one in parameters if one.kind is one.KEYWORD_ONLY]
    exact = mappings.with_room(full_precision(function))

    @functools.wraps(function)
    def body(*args: Any, **kwargs: Any) -> T:
        fixed = functools.partial(exact, **{n: kwargs.pop(n) for n in static if n in kwargs})
        return meshes.with_automatic_axes(lambda a, named: fixed(*a, **named), args, kwargs)

    return jax.jit(body, static_argnames=static, compiler_options=options)


def compiled(function: Stage[T]) -> Stage[T]:
    """Return a `jitted` function. An eager call gets `quick_options`; a nested one cannot."""
    nested = jitted(function)
    alone = functools.cache(lambda: jitted(function, quick_options()))

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> T:
        return (alone() if host.is_eager(args, kwargs) else nested)(*args, **kwargs)

    return run


def has_accelerator() -> bool:
    """Return whether JAX's arrays lie anywhere but on the host."""
    return not is_on_host(jax.device_put(np.int32(0)))


def _can_run_now(arrays: list[Any]) -> bool:
    return host.is_eager(arrays) and all(map(is_concrete, arrays))


def _staged(program: Stage[T], args: Any, static: dict[str, Any]) -> T:
    """Add a stage to the caller's program. Sparse data are made dense, and masks are numbers."""
    args = jax.tree.map(lambda A: memory.make_dense(A, "a traced call"), args)
    with jax.numpy_dtype_promotion("standard"):
        return program(*args, **static)


def traceable(function: Stage[T]) -> Stage[T]:
    """Return a chain of stages that runs on NumPy in an eager call, and else as one program.

    Data that lie on an accelerator stay there, for the heavy stages to use.
    """
    program = jitted(function)

    @functools.wraps(function)
    def run(*args: Any, **static: Any) -> T:
        if not _can_run_now(jax.tree.leaves(args)):
            return _staged(program, args, static)
        with host.numpy_settings():
            return full_precision(function)(*host.fetch(args, where=is_on_host), **static)

    return run


def heavy(
    function: Stage[T],
    entries: Callable[..., int] = lambda *_: 0,
    products: Callable[..., int] = lambda *_: 0,
) -> Stage[T]:
    """Return a stage that is compiled for data on an accelerator, or large enough to pay for it.

    `entries` counts, from the stage's arguments, what NumPy would go over several times where XLA
    fuses the work. The entries of its `products` count only on an accelerator, since NumPy
    multiplies as fast as XLA. An eager call gets its results as NumPy's arrays either way.
    """
    program = jitted(function)

    @functools.wraps(function)
    def run(*args: Any, **static: Any) -> T:
        arrays = jax.tree.leaves(args)
        if not _can_run_now(arrays):
            return _staged(program, args, static)
        size = max(entries(*args), products(*args), *map(np.size, arrays))
        pays = entries(*args) >= _LARGE_ON_A_CPU or not all(map(is_on_host, arrays))
        pays = pays or (size >= _LARGE_ON_AN_ACCELERATOR and has_accelerator())
        with host.numpy_settings():
            if pays and not any(map(is_sparse, arrays)):
                return host.fetch(program(*args, **static))
            return function(*host.fetch(args), **static)

    return run
