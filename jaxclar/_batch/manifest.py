"""What identifies a sweep: its method, settings, keys and data."""

import functools
import hashlib
import importlib.metadata
import json
import platform
import re
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxclar._batch.job import Job
from jaxclar._version import __version__


def digest(value: Any) -> str:
    """The SHA-256 of something that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def checksum(arrays: Iterable[np.ndarray]) -> str:
    """The SHA-256 of the arrays' shapes, types and values."""
    total = hashlib.sha256()
    for array in arrays:
        total.update(f"{array.shape}{array.dtype}".encode())
        total.update(np.ascontiguousarray(array).data)
    return total.hexdigest()


def _name(function: Any) -> str:
    return str(getattr(function, "__name__", type(function).__name__))


def _is_ours(function: Any) -> bool:
    return str(getattr(function, "__module__", "")).startswith("jaxclar.")


def _trace_digest(job: Job) -> str:
    """A user's function may change under one name, so it is known by what it computes."""
    call = functools.partial(job.method, k=2, key=job.keys[0], **job.static, **job.points[0])
    traced = jax.make_jaxpr(lambda X: call(X).labels)(np.ones((4, 4), np.float32))
    text = re.sub(r"0x[0-9a-f]+| at \S+:\d+", "", str(traced))
    return digest([text, checksum(_constants(traced))])


def _constants(traced: Any) -> Iterable[np.ndarray]:
    """The arrays that a jaxpr closes over, at any depth."""
    for constant in getattr(traced, "consts", ()):
        is_key = jnp.issubdtype(constant.dtype, jax.dtypes.prng_key)
        yield np.asarray(jax.random.key_data(constant) if is_key else constant)
    for equation in traced.eqns:
        for parameter in jax.tree.leaves(equation.params):
            if hasattr(parameter, "eqns"):
                yield from _constants(parameter)


def identity(
    job: Job, names: list[Any], key_names: list[int], truth: list[Any] | None, verify: bool
) -> Any:
    """The facts that two runs must share for their results to belong together.

    The checksums are left out unless there is another run to `verify` against.
    """
    functions = [job.method, *filter(callable, job.static.values())]
    sound = [i for i, entry in enumerate(job.entries) if not entry.fault]
    facts = {
        "method": _name(job.method),
        "code": _trace_digest(job) if verify and not all(map(_is_ours, functions)) else None,
        "settings": {n: _name(v) if callable(v) else v for n, v in job.static.items()},
        "grid": job.points,
        "axes": job.axes,
        "keys": {"names": key_names, "data": jax.random.key_data(job.keys).tolist()},
        "problems": [
            {"name": name, "m": e.shape[0], "n": e.shape[1], "dtype": e.dtype, "k": e.k}
            for name, e in zip(names, job.entries, strict=True)
        ],
        "data": checksum(map(job.given, sound)) if verify else None,
        "truth": None if truth is None else checksum(truth),
    }
    return json.loads(json.dumps(facts))


@functools.cache
def environment() -> dict[str, Any]:
    """The versions and devices that a result came from."""
    versions = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return {
        "versions": {"jaxclar": __version__, "python": platform.python_version(), **versions},
        "device": jax.devices()[0].device_kind,
        "devices": jax.device_count(),
        "processes": jax.process_count(),
    }
