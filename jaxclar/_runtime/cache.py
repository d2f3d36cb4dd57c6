"""JAX's persistent compilation cache, which only commands turn on."""

import os

import jax
import platformdirs


def keep_compilations() -> None:
    """Keep them in the user's cache folder, unless JAX was given another."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder = platformdirs.user_cache_path("jaxclar", ensure_exists=True)
    except OSError:  # a read-only home only makes the next run slower
        return
    jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))
