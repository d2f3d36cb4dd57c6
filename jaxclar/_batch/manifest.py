"""What identifies a sweep: its method, settings, keys and data."""

import functools
import hashlib
import importlib.metadata
import json
import platform
from typing import Any

import jax

from jaxclar._batch import methods
from jaxclar._batch.fingerprint import checksum, fingerprint
from jaxclar._batch.grid import Grid, label
from jaxclar._batch.job import Job
from jaxclar._penalties.base import Penalty
from jaxclar._version import __version__


def digest(value: Any) -> str:
    """Return the SHA-256 of something that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _code(grid: Grid) -> str | None:
    """Return the digest of whatever the names of the methods and settings do not pin down."""
    parts = [[one.method, one.static, one.points] for one in grid.variants]
    leaves = jax.tree.leaves(parts, is_leaf=lambda part: isinstance(part, Penalty))
    plain = (str, int, float)
    unnamed = [one for one in leaves if not (isinstance(one, plain) or methods.is_ours(one))]
    return fingerprint(unnamed) if unnamed else None


def identity(
    grid: Grid, job: Job, names: list[Any], seeds: list[int], truth: list[Any] | None, verify: bool
) -> Any:
    """Return the facts that two runs must share for their results to belong together.

    The checksums are left out unless there is another run to `verify` against.
    """
    fixed = [{name: label(value) for name, value in one.items()} for one in grid.fixed.values()]
    facts = {
        "method": ", ".join(map(methods.name_of, grid.methods.values())),
        "code": _code(grid) if verify else None,
        "settings": fixed[0] if len(fixed) == 1 else fixed,
        "grid": grid.labels,
        "axes": grid.axes,
        "parameters": grid.parameters,
        "keys": {"names": seeds, "data": jax.random.key_data(job.stacked_keys).tolist()},
        "problems": [
            {"name": name, "m": e.shape[0], "n": e.shape[1], "dtype": e.dtype, "k": e.k}
            for name, e in zip(names, job.entries, strict=True)
        ],
        "data": checksum(map(job.given, job.sound)) if verify else None,
        "truth": None if truth is None else checksum(truth),
    }
    return json.loads(json.dumps(facts))


@functools.cache
def environment() -> dict[str, Any]:
    """Return the versions and devices that a result came from."""
    versions = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return {
        "versions": {"jaxclar": __version__, "python": platform.python_version(), **versions},
        "device": jax.devices()[0].device_kind,
        "devices": jax.device_count(),
        "processes": jax.process_count(),
    }
