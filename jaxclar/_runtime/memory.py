"""How much memory there is, and the refusal of work that needs more."""

import functools
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import jax
import numpy as np
import psutil

from jaxclar._arrays.columns import is_sparse

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _cgroup_files() -> Iterator[Path]:
    """Yield the files that limit this process's cgroup and all above it, in both versions."""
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
    """Return the memory of this machine, or of the container or job that this process runs in."""
    limits = [psutil.virtual_memory().total]
    for path in _cgroup_files():
        try:
            limits.append(int(path.read_text()))
        except (OSError, ValueError):  # no such file, or "max"
            continue
    if hasattr(psutil, "RLIMIT_AS"):  # `ulimit -v`, which is negative when there is none
        limits += [size for size in psutil.Process().rlimit(psutil.RLIMIT_AS)[:1] if size > 0]
    return int(min(limits))


def device_bytes(free: bool = False) -> int:
    """Return the memory of the device that JAX computes on, or the part of it that is `free`."""
    chosen = jax.config.values["jax_default_device"]
    device = chosen if hasattr(chosen, "memory_stats") else jax.local_devices(backend=chosen)[0]
    statistics = device.memory_stats() or {}
    if not statistics.get("bytes_limit"):
        return host_bytes()
    return int(statistics["bytes_limit"] - free * statistics.get("bytes_in_use", 0))


@functools.cache
def reuse_freed_arrays() -> None:
    """Have glibc keep what NumPy frees, so that the next array need not fault its pages in again.

    It keeps up to twice the largest block that was ever freed, if that had under 32 MB. So this
    frees one, untouched. In a new process the faults can else be half of a small fit's time.
    """
    np.empty(31 * 2**20, np.uint8)


def describe(size: float) -> str:
    """Return a number of bytes in words."""
    for unit, factor in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= factor:
            return f"{size / factor:,.1f} {unit}"
    return f"{size / 1e3:.1f} kB"


def require(needed: int, what: str, remedy: str, limit: float | None = None) -> None:
    """Refuse work that cannot fit, before any of it starts."""
    limit = device_bytes(free=True) if limit is None else limit
    if needed > limit:
        raise TooLargeError(
            f"{what} needs about {describe(needed)} of memory, and the limit is "
            f"{describe(limit)}; {remedy}"
        )


def make_dense(X: Any, reason: str) -> Any:
    """Return a sparse matrix as an array, if that and a few copies fit, and all else as it is."""
    if not is_sparse(X):
        return X
    require(
        6 * X.shape[0] * X.shape[1] * max(X.dtype.itemsize, 4),
        f"making X dense, which {reason} takes,",
        "keep the defaults, which leave it sparse, or reduce it first, as with TruncatedSVD",
        host_bytes(),
    )
    return X.toarray()


class TooLargeError(MemoryError, ValueError):
    """A problem that cannot fit: a shortage of memory, and bad input too."""
