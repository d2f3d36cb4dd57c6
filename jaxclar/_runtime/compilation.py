"""Turn a plain JAX function into a compiled stage, and chain such stages.

Inside a user's program a stage is an ordinary `jit`, and the chain is traced with it. In an eager
call each stage is a program of its own, so the chain can look at a result and stop early, and data
sets that differ in one size share the programs that do not depend on it.

A function's keyword-only parameters are static, and all the others are traced.
"""

import contextlib
import functools
import gc
import inspect
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxclar._base import meshes
from jaxclar._base.numerics import full_precision
from jaxclar._runtime import host, mappings

T = TypeVar("T")
Stage = Callable[..., T]

# On a CPU these more than halve the time to compile, and slow only the loops over large arrays.
_LEVEL = "xla_backend_optimization_level"
_IF_SMALL = {
    "xla_disable_hlo_passes": "tree_reduction_rewriter",  # it makes three kernels of each sum
    "xla_cpu_prefer_vector_width": 32,  # a vectorised loop is compiled several times over
}
_QUICK_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,  # the stages compile side by side already
    _LEVEL: 1,
    **_IF_SMALL,
}
_SMALL, _LARGE = 2**18, 2**23  # entries in the largest argument

_thread = threading.local()


def _is_accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda a: a, compiler_options=options).lower(np.int32(0)).compile()
    except (jax.errors.JaxRuntimeError, ValueError, TypeError):
        return False
    return True


@functools.cache
def quick_options() -> dict[str, Any]:
    """Those of the options that this XLA knows, and that the user has not set."""
    flags = os.environ.get("XLA_FLAGS", "")
    options = {name: value for name, value in _QUICK_OPTIONS.items() if name not in flags}
    if jax.default_backend() != "cpu":
        return {}
    if _is_accepted(options):
        return options
    return {name: value for name, value in options.items() if _is_accepted({name: value})}


def _static_names(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [one.name for one in parameters if one.kind is one.KEYWORD_ONLY]


def is_looking_ahead() -> bool:
    """Whether a `chain` is being traced for an eager call."""
    return getattr(_thread, "looking_ahead", False)


def _compile_in_background(program: Any, args: Any, kwargs: Any, static: list[str]) -> Any:
    """Start compiling for these traced arguments, and return stand-ins for the results."""

    def abstract(value: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(value)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)

    named = {n: v if n in static else jax.tree.map(abstract, v) for n, v in kwargs.items()}
    _thread.looking_ahead = False  # a stage inside this one is simply part of it
    try:
        lowered = program.lower(*jax.tree.map(abstract, args), **named)
    finally:
        _thread.looking_ahead = True
    x64 = jax.enable_x64.value

    def build() -> None:  # JAX keeps the executable, and a call that needs it waits for it
        with jax.enable_x64(x64), contextlib.suppress(Exception):  # that call reports any error
            lowered.compile()

    with contextlib.suppress(RuntimeError):  # no thread can start while Python exits
        threading.Thread(target=build, name="jaxclar-compile").start()
    return jax.tree.map(lambda one: jnp.empty(one.shape, one.dtype), lowered.out_info)


def compiled(
    function: Stage[T], optimise: Literal["little", "loops", "fully"] = "little"
) -> Stage[T]:
    """`jax.jit` at full precision. `optimise` is the effort for an eager call on small data."""
    static, exact = _static_names(function), mappings.with_room(full_precision(function))

    @functools.wraps(function)
    def body(*args: Any, **kwargs: Any) -> T:
        fixed = {name: kwargs.pop(name) for name in static if name in kwargs}
        return meshes.with_automatic_axes(
            lambda a, named: exact(*a, **named, **fixed), args, kwargs
        )

    usual = jax.jit(body, static_argnames=static)

    @functools.cache
    def quick(is_small: bool) -> Any:
        options = {n: v for n, v in quick_options().items() if is_small or n not in _IF_SMALL}
        if is_small and optimise == "little" and _LEVEL in options:
            options[_LEVEL] = 0  # a third of the time again
        return jax.jit(body, static_argnames=static, compiler_options=options)

    @functools.wraps(function)
    def stage(*args: Any, **kwargs: Any) -> T:
        arrays = jax.tree.leaves((args, {n: v for n, v in kwargs.items() if n not in static}))
        if not (is_looking_ahead() or host.is_eager(arrays)):
            return usual(*args, **kwargs)
        # A user's prox may close over a tracer, and only a program of its own can take options.
        is_custom = any(map(callable, jax.tree.leaves([kwargs.get(name) for name in static])))
        size = max(map(np.size, arrays), default=0)
        is_hurried = size < _LARGE and not (optimise == "fully" or is_custom)
        program = quick(size < _SMALL) if is_hurried else usual
        if is_looking_ahead():
            return _compile_in_background(program, args, kwargs, static)
        return program(*args, **kwargs)

    return stage


@contextlib.contextmanager
def looking_ahead() -> Iterator[None]:
    """The stages that are traced inside this start to compile in the background.

    Tracing makes so many objects that Python would search all of its memory for garbage.
    """
    collecting, _thread.looking_ahead = gc.isenabled(), True
    gc.disable()
    try:
        yield
    finally:
        _thread.looking_ahead = False
        if collecting:
            gc.enable()


def chain(function: Stage[T]) -> Stage[T]:
    """For a function that calls stages: when it meets new shapes, compile them side by side.

    To find the stages it is traced once, as under `jit`. That may leave out what `unless` guards.
    """

    @functools.wraps(function)
    def look_ahead(*args: Any, **kwargs: Any) -> None:
        with looking_ahead():
            function(*args, **kwargs)

    once_a_shape = jax.jit(look_ahead, static_argnames=_static_names(function))

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> T:
        if host.is_on_default_device(args, kwargs):
            once_a_shape.eval_shape(*args, **kwargs)
        return meshes.in_any_mesh(function)(*args, **kwargs)

    return run
