"""JAX's persistent compilation cache."""

import os
import warnings
from pathlib import Path

import jax
import platformdirs


def enable_cache() -> Path | None:
    """Keep compiled programs on disk, so that the next process need not compile them again.

    They go to the folder that `JAX_COMPILATION_CACHE_DIR` or JAX's configuration names, and else
    to the user's cache folder. This changes JAX's settings for the whole process: every program
    is kept, however quickly it compiled, and an entry that cannot be read or written is passed
    over in silence. The folder may be deleted at any time.

    Returns:
        The folder, or None if it cannot be made. Programs are then compiled as before.

    >>> folder = enable_cache()
    >>> folder.is_dir()
    True
    """
    from jax.experimental.compilation_cache import compilation_cache

    before = jax.config.values["jax_compilation_cache_dir"]
    named = os.environ.get("JAX_COMPILATION_CACHE_DIR") or before
    folder = named or str(platformdirs.user_cache_path("jaxclar") / "compiled")
    try:
        if "://" not in folder:  # JAX also takes the address of a bucket
            Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    jax.config.update("jax_compilation_cache_dir", folder)
    # JAX's own threshold, a second, would keep hardly any of the stages.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if folder != before:
        compilation_cache.reset_cache()  # JAX looks for the folder only once
    return Path(folder)
