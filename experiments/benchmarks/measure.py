"""Timing, and running a function in a fresh process."""

import json
import os
import pkgutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import psutil

from experiments import runtime

T = TypeVar("T")


class Figure(NamedTuple):
    """One line of the report."""

    measure: str
    value: float
    unit: str
    detail: str = ""


def speedup(measure: str, baseline: float, ours: float, note: str = "") -> Figure:
    """How many times faster than the baseline."""
    return Figure(measure, baseline / ours, "x", f"{baseline:.4g} s / {ours:.4g} s{note}")


def once(function: Callable[[], T]) -> tuple[float, T]:
    """The seconds that a call takes, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def compiled(function: Callable[[], T], repeats: int = 3) -> tuple[float, T]:
    """The median seconds of some calls after a first one, and the result."""
    result = once(function)[1]
    return statistics.median(once(function)[0] for _ in range(repeats)), result


def median_run(run: Callable[[], list[Figure]]) -> list[Figure]:
    """Each figure from the run, of three, in which it was the middle one."""
    runs = zip(*(run() for _ in range(3)), strict=True)
    return [sorted(three, key=lambda figure: figure.value)[1] for three in runs]


def fastest(*functions: Callable[[], Any], rounds: int = 7) -> list[float]:
    """The least seconds of each function. They take turns, so that all meet the same noise."""
    seconds = [[once(function)[0] for function in functions] for _ in range(rounds)]
    return [min(column) for column in zip(*seconds, strict=True)]


def in_new_process(
    function: Callable[..., Any],
    *arguments: Any,
    devices: int | None = None,
    cache: bool = True,
    folder: Path | None = None,
) -> tuple[Any, float]:
    """The result of a module's function, and the peak memory of its process in GB.

    The process runs in `folder`, and so imports any jaxclar that is there.
    """
    request = json.dumps([f"{function.__module__}:{function.__name__}", arguments, devices, cache])
    command, root = [sys.executable, "-m", __name__, request], Path(__file__).parents[2]
    environment = os.environ | {"PYTHONPATH": str(root)}
    done = subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.PIPE, check=True)
    return tuple(json.loads(done.stdout.splitlines()[-1]))


def beside_the_release(checkout: Path, function: Callable[..., Any], *arguments: Any) -> list[Any]:
    """What `in_new_process` gives with no cache: for this version, and for an earlier checkout."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "jaxclar").symlink_to(checkout.resolve() / "jaxclar")
        return [
            in_new_process(function, *arguments, devices=1, cache=False, folder=place)
            for place in (None, Path(folder))
        ]


def _peak_bytes() -> int:
    """Linux's ru_maxrss starts from the parent's size, so there the kernel's own record serves."""
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    target, given, device_count, keep = json.loads(sys.argv[1])
    runtime.configure(device_count, keep)
    print(json.dumps([pkgutil.resolve_name(target)(*given), _peak_bytes() / 1e9]))
