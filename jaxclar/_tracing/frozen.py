"""A user's function, known by what it computes.

`jax.jit` knows a function by its identity. So it compiles each new lambda, and it misses a change
in a global that the function reads. A traced program has neither fault.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


@dataclasses.dataclass(frozen=True)
class Frozen:
    """A function as it was when it was traced, for arguments of those shapes and types."""

    digest: str
    results: Any  # the structure of the pytree that it returns
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)

    def __call__(self, constants: Any, *arguments: Any) -> Any:
        leaves = jax.core.eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.results, leaves)


def _unprinted(jaxpr: Any) -> Iterator[Any]:
    """Yield the numbers inside a program, since its text leaves out the arrays among them."""
    if isinstance(jaxpr, ClosedJaxpr):
        yield from jaxpr.consts
    for equation in jaxpr.eqns:
        yield from (one.val for one in equation.invars if isinstance(one, Literal))
        for inner in jax.tree.leaves(equation.params):
            if isinstance(inner, (Jaxpr, ClosedJaxpr)):
                yield from _unprinted(inner)


def digest_of(text: str, arrays: Any) -> str:
    """Return the SHA-256 of a text and some concrete arrays."""
    total = hashlib.sha256(text.encode())
    for array in arrays:
        total.update(np.asarray(array).tobytes())
    return total.hexdigest()


def freeze(function: Callable[..., Any], *arguments: Any) -> tuple[Frozen, list[Any]]:
    """Trace a function now. Return it, and the arrays that it closes over."""
    # A new lambda keeps JAX from answering with an earlier trace.
    closed, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    # Newer versions of JAX keep those arrays in the program. They may be traced, so zeros stand in.
    jaxpr = closed.replace(consts=[0] * len(closed.consts)).jaxpr
    digest = digest_of(str(jaxpr), _unprinted(jaxpr))
    return Frozen(digest, jax.tree.structure(shapes), jaxpr), list(closed.consts)
