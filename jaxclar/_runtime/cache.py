"""Compiled programs on disk.

JAX finds a program in its cache by the program's text, so a new process must trace it first, and
that takes a third as long as compiling. On a CPU the stages of eager calls are therefore also
filed under what fixes that text: the source, the versions, the processor and the arguments.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import pickle
import platform
import warnings
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs

from jaxclar._runtime.atomic import atomic_write

_CPU = ("model name", "flags", "Features", "CPU part")
_stages: Path | None = None


def enable_cache() -> Path | None:
    """Keep compiled programs on disk, so that the next process need not compile them again.

    They go to the folder that `JAX_COMPILATION_CACHE_DIR` or JAX's configuration names, and else
    to the user's cache folder. This changes JAX's settings for the whole process: every program
    is kept, however quickly it compiled, and an entry that cannot be read or written is passed
    over in silence. The folder may be deleted at any time. It holds code that will be run,
    so nobody else should be able to write to it.

    Returns:
        The folder, or None if it cannot be made. Programs are then compiled as before.

    >>> folder = enable_cache()
    >>> folder.is_dir()
    True
    """
    from jax.experimental.compilation_cache import compilation_cache

    global _stages
    before = jax.config.values["jax_compilation_cache_dir"]
    named = os.environ.get("JAX_COMPILATION_CACHE_DIR") or before
    folder = named or str(platformdirs.user_cache_path("jaxclar") / "compiled")
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    try:
        if "://" not in folder:  # JAX also takes the address of a bucket
            Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    jax.config.update("jax_compilation_cache_dir", folder)
    # JAX's own threshold, a second, would keep hardly any of the stages.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    if folder != before:
        compilation_cache.reset_cache()  # JAX looks for the folder only once
    _stages = None if "://" in folder else Path(folder).absolute() / "jaxclar-stages"
    return Path(folder)


@functools.cache
def _origin() -> bytes:
    """A digest of everything outside a call that its machine code depends on."""
    info, processor = Path("/proc/cpuinfo"), [platform.node()]
    if info.exists():
        processor = sorted({line for line in info.read_text().split("\n") if line.startswith(_CPU)})
    versions = (
        jax.__version__,
        importlib.metadata.version("jaxlib"),
        np.__version__,
        platform.python_version(),
    )
    digest = hashlib.sha256(repr((versions, platform.machine(), processor)).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.digest()


def stage_path(name: Any) -> Path | None:
    """The file for a stage that `name` describes in full, or None if it is not to be kept."""
    if _stages is None or jax.default_backend() != "cpu" or jax.process_count() > 1:
        return None
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    text = repr((name, os.environ.get("XLA_FLAGS"))).encode()
    return _stages / hashlib.sha256(_origin() + text).hexdigest()


@functools.cache
def _load_lapack() -> None:
    """JAX links LAPACK when it lowers a factorisation, which a stored program has skipped."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))


def load(path: Path | None) -> tuple[Any, Any] | None:
    """What `store` kept there."""
    from jax.experimental.serialize_executable import deserialize_and_load

    with contextlib.suppress(Exception):  # zlib notices any damage, and compiling mends it
        if path is not None:
            results, (code, inputs, outputs) = pickle.loads(zlib.decompress(path.read_bytes()))
            _load_lapack()
            return results, deserialize_and_load(
                code, inputs, outputs, execution_devices=jax.devices()[:1]
            )
    return None


def store(path: Path | None, results: Any, executable: Any) -> None:
    """Keep a stage's program and the shapes of its results, if the cache is on and can."""
    from jax.experimental.serialize_executable import serialize

    with contextlib.suppress(Exception):
        if path is not None:
            content = zlib.compress(pickle.dumps((results, serialize(executable))), 1)
            path.parent.mkdir(exist_ok=True)
            with atomic_write(path) as file:
                file.write(content)
