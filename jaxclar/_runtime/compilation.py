"""How the stages are compiled."""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import jax

from jaxclar._base.numerics import full_precision
from jaxclar._runtime.mappings import with_room

P = ParamSpec("P")
T = TypeVar("T")


def compiled(*static: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`jax.jit` at full precision, with the named arguments static."""
    return lambda f: cast(Any, jax.jit(with_room(full_precision(f)), static_argnames=static))
