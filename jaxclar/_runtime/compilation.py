"""How the stages are compiled."""

import functools
import inspect
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxclar._base.numerics import full_precision
from jaxclar._runtime.host import is_eager
from jaxclar._runtime.mappings import with_room

P = ParamSpec("P")
T = TypeVar("T")

# On a CPU these halve the time to compile, and slow only the loops over large arrays.
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
_LARGE = 2**21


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


def compiled(*static: str, quick: bool = True) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`jax.jit` at full precision, with the named arguments static.

    With `quick`, an eager call on small arrays asks XLA to spend less time on compiling. Only an
    outermost `jit` may ask that, so inside a user's program the stage is an ordinary `jit`.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        traced = with_room(full_precision(function))
        names = list(inspect.signature(function).parameters)

        @functools.cache
        def program(hasty: bool) -> Any:
            options = quick_options() if hasty else None
            return jax.jit(traced, static_argnames=static, compiler_options=options)

        @functools.wraps(function)
        def stage(*args: P.args, **kwargs: P.kwargs) -> T:
            given = dict(zip(names, args, strict=False)) | kwargs
            arrays = jax.tree.leaves([given[name] for name in given if name not in static])
            small = all(getattr(array, "size", 1) < _LARGE for array in arrays)
            return program(quick and small and is_eager(arrays))(*args, **kwargs)

        return stage

    return decorate
