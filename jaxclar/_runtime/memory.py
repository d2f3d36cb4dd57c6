"""How much memory there is, and how much a problem needs."""

import functools
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import jax
import numpy as np
import psutil

from jaxclar._base import loops

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_MOST_STORED = 2.1e9  # bytes that a gradient may spend to spare itself a second forward pass


def _cgroup_files() -> Iterator[Path]:
    """Those with the limits of this process's cgroup and of all above it, in both versions."""
    lines = _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else []
    for _, controllers, name in (line.split(":", 2) for line in ["::/", ":memory:/", *lines]):
        group = PurePosixPath(name.lstrip("/"))
        for level in (group, *group.parents):
            if not controllers:
                yield _CGROUPS / level / "memory.max"
            elif "memory" in controllers.split(","):
                yield _CGROUPS / "memory" / level / "memory.limit_in_bytes"


@functools.cache
def host_bytes() -> int:
    """The memory of this machine, or of the container or job that this process runs in."""
    limits = [psutil.virtual_memory().total]
    for path in _cgroup_files():
        try:
            limits.append(int(path.read_text()))
        except (OSError, ValueError):  # no such file, or "max"
            continue
    if hasattr(psutil, "RLIMIT_AS"):  # `ulimit -v`, which is negative when there is none
        limits += [size for size in psutil.Process().rlimit(psutil.RLIMIT_AS)[:1] if size > 0]
    return int(min(limits))


def device_bytes() -> int:
    """The memory of one device."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    return int(statistics.get("bytes_limit") or host_bytes())


def gradient_block(shape: tuple[int, ...], dtype: Any, max_iter: int) -> int:
    """How many iterations of a dense solve a backward pass recomputes at once; 1 is the fastest."""
    m, n = shape
    whole = max_iter * (m * n + 3 * n * n) * np.dtype(dtype).itemsize
    return 1 if whole <= _MOST_STORED else loops.block_size(max_iter)


def stored_rounds(max_iter: int, size: int, state: int, inside: int) -> int:
    """How many arrays a gradient stores, if a round carries `state` of them and keeps `inside`."""
    return (state + inside * (size == 1)) * -(-max_iter // size) + (state + inside) * size


def solve_bytes(shape: tuple[int, ...], dtype: Any, diagonal: bool, gradient_iter: int = 0) -> int:
    """An estimate of the peak memory of one solve, or of a gradient through so many iterations."""
    m, n = shape
    square, oblong = (2, 6) if diagonal else (20, 10)
    if gradient_iter and diagonal:
        square, oblong = 4, 8
    elif gradient_iter:
        size = gradient_block(shape, dtype, gradient_iter)
        square = 52 + stored_rounds(gradient_iter, size, 1, 2)
        oblong = 30 + stored_rounds(gradient_iter, size, 1, 0)
    return (square * n * n + oblong * m * n) * np.dtype(dtype).itemsize


def describe(size: float) -> str:
    """A number of bytes in words."""
    for unit, factor in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= factor:
            return f"{size / factor:,.1f} {unit}"
    return f"{size / 1e3:.1f} kB"


def require(needed: int, what: str, remedy: str, limit: float | None = None) -> None:
    """Refuse work that cannot fit, before any of it starts."""
    limit = device_bytes() if limit is None else limit
    if needed > limit:
        raise TooLargeError(
            f"{what} needs about {describe(needed)} of memory, and the limit is "
            f"{describe(limit)}; {remedy}"
        )


class TooLargeError(MemoryError, ValueError):
    """A problem that cannot fit: a shortage of memory, and bad input too."""
