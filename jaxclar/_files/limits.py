"""What a file may unpack to. docs/files.md states these limits."""

import bz2
import gzip
import lzma
from pathlib import Path
from typing import Any

from jaxclar._runtime import memory

MOST_DEPTH = 16  # of cells and structs inside each other
MOST_PARTS = 100_000  # of them in one file

# A file may always unpack to this many bytes, and beyond them to `_RATIO` times its own size.
TEXT, ARRAYS = 64_000_000, 512_000_000
_RATIO = 200
_WORKING_COPIES = 4  # of the data in float64, between reading and clustering
_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"\xfd7zXZ\x00": lzma}
_PACKERS |= {b"BZh%d1AY" % level: bz2 for level in range(1, 10)}


def require_room(what: str, values: int = 0, size: int = 0) -> None:
    """Refuse to load so many values, or so many bytes, if they cannot fit."""
    needed = max(values * 8 * _WORKING_COPIES, size)
    memory.require(needed, what, "use fewer samples or features", memory.host_bytes())


def allowance(path: Path, floor: int) -> int:
    """Return the most bytes that a file may unpack to."""
    return min(max(floor, _RATIO * path.stat().st_size), memory.host_bytes() // 4)


def require_plausible(path: Path, size: float, floor: int) -> None:
    """Refuse a small file that unpacks to a huge one."""
    if size > allowance(path, floor):
        most = f"{memory.describe(allowance(path, floor))}, the limit for a file of its size"
        raise ValueError(f"it unpacks to more than {most}; if that is intended, do not compress it")


def require_shallow(depth: int, parts: int = 0) -> None:
    """Refuse cells and structs that are nested too deeply, or have too many parts."""
    if depth > MOST_DEPTH or parts > MOST_PARTS:
        limit = f"more than {MOST_DEPTH} deep, or has more than {MOST_PARTS:,} of their parts"
        raise ValueError(f"it nests cells or structs {limit}; save the matrix by itself")


def is_packed(start: bytes) -> bool:
    """Return whether a file that begins so is compressed by gzip, bzip2 or xz."""
    return start.startswith(tuple(_PACKERS))


def unpacked(path: Path) -> bytes:
    """Return the content of a file, which may be compressed by gzip, bzip2 or xz."""
    require_room("reading it", size=2 * path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(8)
    for magic, packer in _PACKERS.items():
        if start.startswith(magic):
            with packer.open(path) as file:
                content = file.read(allowance(path, TEXT) + 1)
            require_plausible(path, len(content), TEXT)
            return content
    return path.read_bytes()
