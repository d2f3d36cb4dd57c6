"""How the stages are compiled.

Inside a user's program a stage is an ordinary `jit`. An eager call is a program of its own, and
most of the first one is spent compiling, so it gets three things more: options that compile
faster, a rehearsal that compiles all of its stages side by side, and a place in the cache.
"""

import contextlib
import functools
import gc
import inspect
import os
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

from jaxclar._base.numerics import full_precision
from jaxclar._runtime import cache, mappings, meshes
from jaxclar._runtime.host import is_eager

P = ParamSpec("P")
T = TypeVar("T")

# On a CPU these more than halve the time to compile, and slow only the loops over large arrays.
_LEVEL, _SKIP = "xla_backend_optimization_level", "xla_disable_hlo_passes"
_SPLIT = "xla_cpu_parallel_codegen_split_count"
_QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    _LEVEL: 1,
    _SKIP: "tree_reduction_rewriter",  # it makes three kernels of a sum, which only long ones need
    _SPLIT: 1,  # a rehearsal keeps the cores busy already
}
_SMALL, _TINY = 2**21, 2**18  # entries in the largest argument
# JAX's settings that change a program, and those under which only its own `jit` will do.
_SETTINGS = ("enable_x64", "default_matmul_precision", "threefry_partitionable")
_SPECIAL = ("disable_jit", "debug_nans", "debug_infs", "default_device")


class _Program(NamedTuple):
    results: Any  # their shapes
    executable: "Future[Any]"


_programs: dict[Any, _Program | None] = mappings.clearable()  # None marks a call as rehearsed
_thread = threading.local()


@functools.cache
def quick_options() -> dict[str, Any] | None:
    """Those of the options that the user has not set, or None if this XLA refuses them."""
    flags = os.environ.get("XLA_FLAGS", "")
    options = {name: value for name, value in _QUICK.items() if name not in flags}
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda a: a, compiler_options=options).lower(np.int32(0)).compile()
    except (jax.errors.JaxRuntimeError, ValueError, TypeError):
        return None
    return options


class _Call(NamedTuple):
    """A function's arguments by their names."""

    static: tuple[tuple[str, Any], ...]
    traced: dict[str, Any]

    def signature(self) -> tuple[Any, ...] | None:
        """All that fixes the program, or None unless the call is eager and on the usual device."""
        leaves, tree = jax.tree.flatten(self.traced)
        if not is_eager(leaves) or not jax.sharding.get_abstract_mesh().empty:
            return None
        special = any(getattr(jax.config, f"jax_{name}") for name in _SPECIAL)
        special |= any(map(callable, jax.tree.leaves(self.static)))  # it may close over a tracer
        if special or any(getattr(leaf, "committed", False) for leaf in leaves):
            return None
        shapes = tuple(
            (np.shape(leaf), getattr(leaf, "dtype", type(leaf).__name__)) for leaf in leaves
        )
        settings = tuple(getattr(jax.config, f"jax_{name}") for name in _SETTINGS)
        return self.static, tree, shapes, settings


def _binder(function: Callable[..., Any], static: tuple[str, ...]) -> Callable[..., _Call]:
    parameters = inspect.signature(function).parameters
    defaults = {
        name: one.default for name, one in parameters.items() if one.default is not one.empty
    }

    def bind(*args: Any, **kwargs: Any) -> _Call:
        given = defaults | dict(zip(parameters, args, strict=False)) | kwargs
        return _Call(tuple((name, given.pop(name)) for name in static), given)

    return bind


def _jit(body: Callable[..., Any], name: str) -> Any:
    named = functools.partial(body)
    named.__name__ = name  # type: ignore[attr-defined]
    return jax.jit(named, static_argnums=0)


def _options(call: _Call, loops: str) -> dict[str, Any] | None:
    size = max(np.size(leaf) for leaf in jax.tree.leaves(call.traced))
    options = quick_options() if size < _SMALL and loops != "long" else None
    if options is None:
        return None
    apt = {_SKIP: size < _TINY, _SPLIT: getattr(_thread, "pool", None) is not None}
    options = {name: value for name, value in options.items() if apt.get(name, True)}
    if _LEVEL in options and size < _TINY and loops == "short":
        return options | {_LEVEL: 0}  # a third of the time again
    return options


def _start(body: Callable[..., Any], call: _Call, name: Any, loops: str) -> _Program:
    """Find a program in the cache, or set it compiling."""
    ready: Future[Any] = Future()
    mappings.make_room()
    path = cache.stage_path(name)
    if found := cache.load(path):
        ready.set_result(found[1])
        return _Program(found[0], ready)
    # A program that came out of JAX's cache cannot be stored again, so the name must be new to it.
    lowered = _jit(body, name[1] + ("" if path is None else f"_{uuid.uuid4().hex}")).lower(*call)
    results = jax.tree.map(lambda one: jax.ShapeDtypeStruct(one.shape, one.dtype), lowered.out_info)
    options, x64 = _options(call, loops), jax.enable_x64.value

    def build() -> Any:
        with jax.enable_x64(x64):  # each thread has its own setting
            executable = lowered.compile(options)
            cache.store(path, results, executable)
        return executable

    if pool := getattr(_thread, "pool", None):
        return _Program(results, pool.submit(build))
    ready.set_result(build())
    return _Program(results, ready)


def compiled(*static: str, loops: str = "usual") -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`jax.jit` at full precision, with the named arguments static.

    `loops` says how long the stage runs in XLA's own loops, as against products and LAPACK:
    "short", "usual" or "long". The shorter, the less an eager call has them optimised.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        bind, exact = _binder(function, static), mappings.with_room(full_precision(function))

        def body(fixed: Any, traced: dict[str, Any]) -> T:
            return meshes.with_automatic_axes(lambda given: exact(**given, **dict(fixed)), traced)  # type: ignore[call-arg]

        jitted = _jit(body, function.__name__)

        @functools.wraps(function)
        def stage(*args: P.args, **kwargs: P.kwargs) -> T:
            call = bind(*args, **kwargs)
            if (signature := call.signature()) is None:
                return jitted(*call)
            key = stage, signature
            if (program := _programs.get(key)) is None:
                name = function.__module__, function.__name__, signature
                program = _programs[key] = _start(body, call, name, loops)
            if getattr(_thread, "pool", None):
                blank = lambda one: np.broadcast_to(np.zeros((), one.dtype), one.shape)  # noqa: E731
                return jax.tree.map(blank, program.results)
            return program.executable.result()(call.traced)

        return stage

    return decorate


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """Tracing makes so many objects that Python would search all of its memory for garbage."""
    wanted = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if wanted:
            gc.enable()


def rehearsed(*static: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """For a function that only calls stages: run it dry first, when it meets new shapes.

    In the dry run each stage starts to compile in another thread, and returns zeros at once.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        bind = _binder(function, static)

        @functools.wraps(function)
        def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
            key = wrapped, bind(*args, **kwargs).signature()
            if key[1] is not None and key not in _programs:
                _thread.pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 4), "jaxclar")
                try:
                    with _no_collection():
                        function(*args, **kwargs)
                finally:
                    _thread.pool.shutdown(wait=False)
                    _thread.pool = None
                _programs[key] = None
            return function(*args, **kwargs)

        return wrapped

    return decorate
