"""Signs of life during a long call, in a terminal, a notebook or a log."""

import contextlib
import contextvars
import itertools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from jaxclar._runtime import host

T = TypeVar("T")

_COUNTED, _UNCOUNTED = "{desc}: {n}/{total} |{bar:20}| {elapsed}", "{desc}: {elapsed}"
_bar: contextvars.ContextVar[Any] = contextvars.ContextVar("bar", default=None)


@contextlib.contextmanager
def reporting(stage: str, wanted: bool = True, patience: float = 0) -> Iterator[None]:
    """Show the stage and the time so far, from `patience` seconds on. Tracing shows nothing.

    A compiled stage makes no calls to the host, so a thread keeps the clock running.
    """
    if not (wanted and host.is_eager()) or _bar.get() is not None:
        yield
        return
    from tqdm.auto import tqdm

    is_log = not (sys.stderr.isatty() or "ipykernel" in sys.modules)
    interval, done = max(patience, 0.5) if is_log else 0.5, threading.Event()
    timing = {"delay": patience, "mininterval": patience if is_log else 0, "miniters": 0}
    with tqdm(desc=stage, total=1, bar_format=_UNCOUNTED, leave=False, **timing) as bar:

        def tick() -> None:
            while not done.wait(interval):
                bar.update(0)

        clock, token = threading.Thread(target=tick, daemon=True), _bar.set(bar)
        clock.start()
        try:
            yield
        finally:
            _bar.reset(token)
            done.set()
            clock.join()


def show(stage: str, step: int = 0, steps: int | None = None) -> None:
    """Name the stage that comes next."""
    if (bar := _bar.get()) is not None and host.is_eager():
        bar.set_description_str(stage, refresh=False)
        bar.n = bar.last_print_n = step
        bar.total, bar.bar_format = steps or 1, _COUNTED if steps else _UNCOUNTED
        bar.update(0)


def counted(stage: str, function: Callable[..., T], steps: int) -> Callable[..., T]:
    """Return a function that also shows how many of its `steps` calls have been made."""
    calls = itertools.count()

    def call(*arguments: Any) -> T:
        show(stage, next(calls), steps)
        return function(*arguments)

    return call
