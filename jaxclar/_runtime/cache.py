"""Compiled programs on disk, in JAX's own cache, which files each under its whole text."""

import contextlib
import os
import stat
import warnings
import zlib
from pathlib import Path

import jax
import platformdirs

from jaxclar._validation.warning import warn


def _is_open_to_others(folder: Path) -> bool:
    """Return whether another user could put a program into the folder, or replace the folder."""
    if not hasattr(os, "geteuid"):  # Windows has no such permissions
        return False
    own, parents = folder.stat(), (parent.stat().st_mode for parent in folder.resolve().parents)
    replaceable = any(mode & stat.S_IWOTH and not mode & stat.S_ISVTX for mode in parents)
    return replaceable or bool(own.st_mode & stat.S_IWOTH) or own.st_uid not in (0, os.geteuid())


def _mend(folder: Path) -> None:
    """Mend what JAX would stumble over in silence, among the entries since the last look.

    It never replaces an entry that was cut short. And under a cap on the size it stops writing if
    an entry lacks its time of access, as all do that were written without a cap.
    """
    stamp = folder / "checked"
    since = stamp.stat().st_mtime if stamp.exists() else 0
    stamp.touch()
    for entry in folder.glob("*-cache"):
        accessed, changed = entry.with_name(f"{entry.name[:-6]}-atime"), entry.stat().st_mtime
        if jax.config.values["jax_compilation_cache_max_size"] > 0 and not accessed.exists():
            accessed.write_bytes(int(changed * 1e9).to_bytes(8, "little"))
        if changed >= since and (content := entry.read_bytes())[:1] in (b"", b"\x78"):
            try:
                zlib.decompress(content)
            except zlib.error:
                entry.unlink()


def enable_cache() -> Path | None:
    """Keep compiled programs on disk, so that the next process need not compile them again.

    They go to the folder that `JAX_COMPILATION_CACHE_DIR` or JAX's configuration names, and else
    to the user's cache folder; `JAX_COMPILATION_CACHE_MAX_SIZE` caps its size. This changes JAX's
    settings for the whole process: every program is kept, however quickly it compiled, and an
    entry that cannot be read or written is passed over in silence. The folder may be deleted at
    any time. It holds code that will be run, so one that others can write to is refused, with a
    warning.

    Returns:
        The folder, or None if it cannot be made or is refused. Nothing is kept then.

    >>> folder = enable_cache()
    >>> folder.is_dir()
    True
    """
    from jax.experimental.compilation_cache import compilation_cache

    before = jax.config.values["jax_compilation_cache_dir"]
    named = os.environ.get("JAX_COMPILATION_CACHE_DIR") or before
    folder: str | None = named or str(platformdirs.user_cache_path("jaxclar") / "compiled")
    if folder and "://" not in folder:  # JAX also takes the address of a bucket
        try:
            Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
            if _is_open_to_others(Path(folder)):
                message = f"other users can write to {folder}, so it is not used as a cache"
                warn(f"{message}; name another in JAX_COMPILATION_CACHE_DIR", UserWarning)
                folder = None
            else:
                with contextlib.suppress(OSError):  # another process may be at it too
                    _mend(Path(folder))
        except OSError:
            folder = None
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    jax.config.update("jax_compilation_cache_dir", folder)
    # JAX's own threshold, a second, would keep hardly any of the stages.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    if folder != before:
        compilation_cache.reset_cache()  # JAX looks for the folder only once
    return Path(folder) if folder else None
