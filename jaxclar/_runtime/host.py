"""The host's side of a call: whether it is eager, how it loops, and how it waits."""

import contextlib
import functools
import importlib
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from jaxclar._base import loops
from jaxclar._base.checks import is_concrete

T = TypeVar("T")

FEW_SAMPLES = 1024  # beyond this, the SVDs of a dense solve are large enough to use threads


def is_eager(*trees: Any) -> bool:
    """Whether a call with these arguments runs now, and not as part of the caller's program."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees)):
        return False
    # Inside `jit` the arguments may all be constants, but then even this is staged.
    return not isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)


def may_pad(*trees: Any) -> bool:
    """Whether the call is eager, and no argument is spread over several devices."""
    arrays = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
    return is_eager(trees) and all(len(array.sharding.device_set) == 1 for array in arrays)


def wait(tree: T) -> T:
    """Wait for results in a way that Ctrl-C can interrupt, which JAX's own wait cannot."""
    start = time.perf_counter()
    for leaf in jax.tree.leaves(tree):
        while is_concrete(leaf) and hasattr(leaf, "is_ready") and not leaf.is_ready():
            time.sleep(min((time.perf_counter() - start) / 50, 0.005))
    return tree


def repeat(count: int, step: Callable[[Any, T], T], carry: T) -> T:
    """A loop over compiled stages. Run from Python, each stage stays a program of its own.

    Data sets that differ in one size then share the programs that do not depend on it.
    """
    if count == 0:
        return carry
    if is_eager():
        for index in range(count):
            carry = step(np.int32(index), carry)
        return carry
    return loops.fori_loop(0, count, step, carry)


@functools.cache
def _thread_pools() -> Any:
    importlib.import_module("scipy.linalg")  # JAX takes its LAPACK from SciPy, on first use
    return ThreadpoolController().select(user_api="blas")


class _OneThread:
    """The limit is the whole process's, so the last caller to leave is the one to lift it."""

    lock, callers = threading.Lock(), 0
    limit = contextlib.ExitStack()


@contextlib.contextmanager
def one_blas_thread(wanted: bool = True) -> Iterator[None]:
    """Keep LAPACK to one thread on a CPU.

    Its threads spin after each small call, and so starve XLA's, which do the large products.
    """
    if not wanted or jax.default_backend() != "cpu":
        yield
        return
    with _OneThread.lock:
        if not _OneThread.callers:
            _OneThread.limit.enter_context(_thread_pools().limit(limits=1))
        _OneThread.callers += 1
    try:
        yield
    finally:
        with _OneThread.lock:
            _OneThread.callers -= 1
            if not _OneThread.callers:
                _OneThread.limit.close()
