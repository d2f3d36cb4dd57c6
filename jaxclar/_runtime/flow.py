"""Loops and branches over compiled stages: Python's in an eager call, and JAX's under a trace."""

import collections
import contextlib
import functools
import os
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import lax

from jaxclar._base import checks, loops
from jaxclar._runtime import host, progress
from jaxclar._runtime.compilation import is_looking_ahead, looking_ahead

T = TypeVar("T")

_MOST_THREADS = 4
# For the code of each branch, how much more often eager calls have taken it than skipped it.
_lead: collections.Counter[Any] = collections.Counter()
_ever_taken: set[Any] = set()


def unless(done: Any, proceed: Callable[[], T], value: T, *, is_chain: bool = False) -> T:
    """`value` if `done`, and else `proceed()`, whose stages an eager call may so never compile.

    A `chain` looks ahead only into branches that have mostly been taken, as suits a loop. A
    branch that `is_chain` itself has its stages compiled side by side when it is first taken.
    """
    if is_looking_ahead():
        return proceed() if _lead[proceed.__code__] > 0 else value
    if not host.is_eager(done):
        return loops.replace_if(~done, proceed, value)
    skipped = bool(host.wait(done))
    _lead[proceed.__code__] += -1 if skipped else 1
    if skipped:
        return value
    if is_chain and proceed.__code__ not in _ever_taken and host.is_on_default_device(done):
        _ever_taken.add(proceed.__code__)
        with looking_ahead():
            jax.eval_shape(proceed)
    return proceed()


def together(tasks: Sequence[Callable[[], T]], title: str | None = None) -> list[T]:
    """The results of independent tasks. On a CPU they run side by side, since none fills it."""
    results: dict[int, T] = {}
    failures: list[BaseException] = []
    waiting = list(enumerate(tasks))[::-1]
    x64, precision = jax.enable_x64.value, jax.default_matmul_precision.value

    def work(wait: Callable[[T], T]) -> None:
        with contextlib.suppress(IndexError):
            while True:
                if title:
                    progress.show(title, len(results), len(tasks))
                index, task = waiting.pop()
                try:
                    results[index] = wait(task())
                except BaseException as error:  # raised below, in the caller's own thread
                    failures.append(error)
                    waiting.clear()

    def help_out() -> None:  # each thread has its own settings
        with jax.enable_x64(x64), jax.default_matmul_precision(precision):
            work(jax.block_until_ready)

    is_shared = jax.default_backend() == "cpu" and host.is_on_default_device()
    count = min(len(tasks), os.cpu_count() or 1, _MOST_THREADS) if is_shared else 1
    helpers = [threading.Thread(target=help_out, name="jaxclar") for _ in range(count - 1)]
    with contextlib.suppress(RuntimeError):  # no thread can start while Python exits
        for helper in helpers:
            helper.start()
    work(host.wait if is_shared else lambda result: result)
    for helper in helpers:
        if helper.is_alive() and not failures:
            helper.join()
    if failures:
        raise failures[0]
    return [results[index] for index in range(len(tasks))]


def each(title: str, function: Callable[[Any], T], stack: Any) -> T:
    """`lax.map`. `title` names it where progress is shown."""
    if not host.is_eager(stack):
        return lax.map(function, stack)
    stack = jax.tree.map(lambda A: checks.library(A).asarray(host.wait(A)), stack)
    count = len(jax.tree.leaves(stack)[0])
    items = [jax.tree.map(lambda A, i=i: A[i], stack) for i in range(count)]
    results = together([functools.partial(function, item) for item in items], title)
    return jax.tree.map(lambda *parts: checks.library(*parts).stack(parts), *results)


def join(stacks: Sequence[T]) -> T:
    """Concatenate pytrees along their first axis."""
    return jax.tree.map(lambda *parts: checks.library(*parts).concatenate(parts), *stacks)
