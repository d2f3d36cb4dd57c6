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


def solve_bytes(shape: tuple[int, ...], dtype: Any, diagonal: bool) -> int:
    """An estimate of the peak memory of one solve."""
    m, n = shape
    square, oblong = (2, 6) if diagonal else (20, 10)
    return (square * n * n + oblong * m * n) * np.dtype(dtype).itemsize


def _round_bytes(shape: tuple[int, ...], dtype: Any, rough: Any) -> tuple[int, int]:
    """What an iteration hands to the next, and what its backward pass needs of it.

    `rough` is the type of the derivative's products by the data.
    """
    (m, n), item, small = shape, np.dtype(dtype).itemsize, np.dtype(rough).itemsize
    carried = 3 * n * n * item + m * n * (item + small)
    return carried, (2 * n + min(m, n)) * n * item + (2 * n + m) * n * small


def gradient_block(shape: tuple[int, ...], dtype: Any, rough: Any, max_iter: int) -> int:
    """How many iterations of a dense solve a backward pass recomputes at once; 1 is the fastest."""
    whole = max_iter * _round_bytes(shape, dtype, rough)[1]
    return 1 if whole <= _MOST_STORED else loops.block_size(max_iter)


def gradient_bytes(
    shape: tuple[int, ...], dtype: Any, rough: Any, max_iter: int, diagonal: bool
) -> int:
    """An estimate of the peak memory of a gradient."""
    (m, n), item = shape, np.dtype(dtype).itemsize
    if diagonal:
        return (4 * n * n + 8 * m * n) * item
    carried, needed = _round_bytes(shape, dtype, rough)
    size = gradient_block(shape, dtype, rough, max_iter)
    rounds = -(-max_iter // size)
    stored = needed * rounds if size == 1 else carried * rounds + (carried + needed) * size
    return stored + (52 * n * n + 30 * m * n) * item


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
