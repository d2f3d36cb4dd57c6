"""A stopwatch that keeps the time of compiling apart."""

import contextlib
import functools
import time
from collections.abc import Iterator
from typing import Any

import jax

_running: dict[int, list[tuple[float, float]]] = {}  # the spans of compiling that each watch saw


@functools.cache
def _listen() -> None:
    def note(event: str, start_time: float, end_time: float, **_: Any) -> None:
        for spans in list(_running.values()) if "/compile/" in event else ():
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(note)


@contextlib.contextmanager
def timed() -> Iterator[list[float]]:
    """Yield a list that is given, at the end, the seconds of running and those of compiling."""
    _listen()
    seconds, spans, start = list[float](), list[tuple[float, float]](), time.time()
    _running[id(spans)] = spans
    try:
        yield seconds
    finally:
        del _running[id(spans)]
    compiling, reached = 0.0, start
    for first, last in sorted(spans):  # They overlap, since tracing is nested.
        compiling, reached = compiling + max(last - max(first, reached), 0), max(reached, last)
    seconds += [max(time.time() - start - compiling, 0), compiling]
