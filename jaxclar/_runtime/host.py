"""The host's side of a call: whether it is eager, how it waits, and how many threads it takes."""

import concurrent.futures.thread  # noqa: F401  SciPy needs it, and it cannot load while Python exits
import contextlib
import functools
import importlib
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from threadpoolctl import ThreadpoolController

from jaxclar._validation.checks import is_concrete

T = TypeVar("T")


def is_eager(*trees: Any) -> bool:
    """Return whether a call with these arguments runs now, and not in the caller's program."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees)):
        return False
    # Inside `jit` the arguments may all be constants, but then even this identity is staged.
    return not isinstance(checkpoint_name(np.int32(0), "probe"), jax.core.Tracer)


def widest_float() -> Any:
    """Return float64, except on a TPU, which has none."""
    return np.float32 if jax.default_backend() == "tpu" else np.float64


def wait(tree: T) -> T:
    """Wait for results in a way that Ctrl-C can interrupt, which JAX's own wait cannot."""
    start = time.perf_counter()
    for leaf in jax.tree.leaves(tree):
        while is_concrete(leaf) and hasattr(leaf, "is_ready") and not leaf.is_ready():
            time.sleep(min(1e-4 + (time.perf_counter() - start) / 50, 0.005))
    return tree


def fetch(tree: T, where: Callable[[Any], bool] = is_concrete) -> T:
    """Return the tree with NumPy's arrays in place of JAX's. Tracers and keys stay as they are."""

    def convert(leaf: Any) -> Any:
        is_plain = isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype)
        return np.asarray(wait(leaf)) if is_plain and where(leaf) else leaf

    return jax.tree.map(convert, tree)


def as_result(tree: T) -> T:
    """Return the tree with JAX's arrays in place of NumPy's, and with integers of 32 bits."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf
        return jax.device_put(leaf.astype(np.int32) if leaf.dtype.kind == "i" else leaf)

    return jax.tree.map(convert, tree)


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


def numpy_settings() -> np.errstate:
    """Let NumPy compute as JAX does, which reports an overflow by values and not by warnings."""
    return np.errstate(all="ignore")
