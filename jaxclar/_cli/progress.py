"""Signs of life during a long step."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator


@contextlib.contextmanager
def working(stage: str, patience: float = 10) -> Iterator[None]:
    """Show the stage and its time so far: in place on a terminal, and now and then in a log.

    A compiled solve makes no host callbacks, so it cannot report its iterations as it goes.
    """
    terminal, done, start = sys.stderr.isatty(), threading.Event(), time.monotonic()

    def report() -> None:
        while not done.wait(1 if terminal else patience):
            line = f"{stage}: {time.monotonic() - start:.0f} s"
            print(line, end="\r" if terminal else "\n", file=sys.stderr, flush=True)

    thread = threading.Thread(target=report, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        if terminal:
            print(" " * (len(stage) + 12), end="\r", file=sys.stderr)
