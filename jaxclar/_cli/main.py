"""The command's entry point. Only here does jaxclar change JAX's settings."""

import os
import sys

import jax
import platformdirs

from jaxclar._cli import arguments, commands


def _keep_compilations() -> None:
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder = platformdirs.user_cache_path("jaxclar", ensure_exists=True)
    except OSError:  # a read-only home only makes the next run slower
        return
    jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))


def main(argv: list[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = arguments.parse(argv)
    _keep_compilations()
    try:
        with jax.enable_x64(True):
            getattr(commands, options.command)(options)
        sys.stdout.flush()
    except BrokenPipeError:  # as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError, MemoryError, jax.errors.JaxRuntimeError) as error:
        print(f"jaxclar: {' '.join(str(error).split())}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
