"""The host's side of a call: whether it is eager, how it waits, and how many threads it takes."""

import collections
import contextlib
import functools
import importlib
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from threadpoolctl import ThreadpoolController

from jaxclar._validation.checks import is_concrete

T = TypeVar("T")

_WORTH_A_THREAD = 1000  # samples; with fewer, the threads mostly wait for the interpreter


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


def as_result(tree: Any) -> Any:
    """Return the tree with JAX's arrays in place of NumPy's, and with integers of 32 bits."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf
        return jax.device_put(leaf.astype(np.int32) if leaf.dtype.kind == "i" else leaf)

    return jax.tree.map(convert, tree)


def single(tree: T) -> T:
    """Return the tree with arrays of at most 32 bits, which are NumPy's unless they are traced."""
    narrow = {"f": np.float32, "i": np.int32, "u": np.int32, "b": np.bool_}

    def convert(leaf: Any) -> Any:
        array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        return array.astype(narrow[array.dtype.kind], copy=False)

    return jax.tree.map(convert, fetch(tree))


def callback(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """Run a function of NumPy's arrays on the host: now, or when the caller's program runs.

    Its result has the shapes of `like`. All arrays have 32 bits, since JAX may call back from a
    thread on which float64 is off. The function must not call JAX.
    """

    def run(*arguments: Any) -> Any:
        with numpy_settings():
            found = function(*jax.tree.map(np.asarray, arguments))
        return jax.tree.map(lambda A, model: np.asarray(A, model.dtype), found, like)

    like, arguments = single((like, arguments))
    if is_eager(arguments):
        return run(*arguments)
    return jax.pure_callback(run, like, *jax.lax.stop_gradient(arguments), vmap_method="sequential")


@functools.cache
def _thread_pools() -> Any:
    importlib.import_module("scipy.linalg")  # JAX takes its LAPACK from SciPy, on first use
    return ThreadpoolController().select(user_api="blas")


def _allowed_threads() -> int:
    return min([cores(), *(pool.num_threads for pool in _thread_pools().lib_controllers)])


class _OneThread:
    """The limit is the whole process's, so the last caller to leave is the one to lift it."""

    lock, callers = threading.Lock(), 0
    limit, allowed = contextlib.ExitStack(), 1  # the threads that there were before it


def one_blas_thread(wanted: bool = True) -> contextlib.AbstractContextManager[None]:
    """Keep LAPACK to one thread on a CPU.

    Its threads spin after each small call, and so starve those of XLA and of `in_threads`.
    """
    is_needed = wanted and jax.default_backend() == "cpu"
    return _one_blas_thread() if is_needed else contextlib.nullcontext()


@contextlib.contextmanager
def _one_blas_thread() -> Iterator[None]:
    with _OneThread.lock:
        if not _OneThread.callers:
            _OneThread.allowed = _allowed_threads()
            _OneThread.limit.enter_context(_thread_pools().limit(limits=1))
        _OneThread.callers += 1
    try:
        yield
    finally:
        with _OneThread.lock:
            _OneThread.callers -= 1
            if not _OneThread.callers:
                _OneThread.limit.close()


def cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads() -> int:
    """Return how many cores to use: as many as BLAS would, so that its usual limits hold."""
    return _OneThread.allowed if _OneThread.callers else _allowed_threads()


def in_threads(function: Callable[[Any], T], items: Sequence[Any], n: float = np.inf) -> list[T]:
    """Map a function of NumPy's arrays over items, side by side if each has enough samples, `n`."""
    count = min(len(items), threads())
    if count < 2 or n < _WORTH_A_THREAD or not threading.main_thread().is_alive():
        return [function(item) for item in items]
    with _one_blas_thread(), ThreadPoolExecutor(count) as pool:
        return list(pool.map(numpy_settings()(function), items))


def in_turn(function: Callable[..., T], calls: Iterable[Any], count: int) -> Iterator[T]:
    """Yield `function(*call)` in order, from `count` threads. One more call is drawn ahead."""
    pool, running = ThreadPoolExecutor(count), collections.deque[Future[T]]()
    try:
        for call in calls:
            running.append(pool.submit(function, *call))
            if len(running) > count:
                yield running.popleft().result()
        yield from (future.result() for future in running)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # so that Ctrl-C need not wait


def numpy_settings() -> np.errstate:
    """Let NumPy compute as JAX does, which reports an overflow by values and not by warnings."""
    return np.errstate(all="ignore")
