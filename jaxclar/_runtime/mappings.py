"""Keep compiled programs from using up the memory mappings that Linux allows a process.

On a CPU one of our programs holds about a thousand of them, and the usual limit is 65,530. JAX
keeps every program, so a loop over a hundred shapes would end in a segmentation fault.
"""

import math
from pathlib import Path

import jax

_LIMIT, _IN_USE = Path("/proc/sys/vm/max_map_count"), Path("/proc/self/maps")
_RESERVE = 8000  # enough for a few of the largest programs
_reserve: float = _RESERVE


def _free() -> float:
    try:
        return int(_LIMIT.read_text()) - _IN_USE.read_bytes().count(b"\n")
    except (OSError, ValueError):  # not Linux
        return math.inf


def make_room() -> None:
    """Drop old programs if mappings run short."""
    global _reserve
    if _free() < _reserve:
        jax.clear_caches()
        # If something else holds the mappings, clearing for every program would only thrash.
        _reserve = min(_RESERVE, _free() / 2)
