"""The command's entry point. Only here does jaxclar change JAX's settings."""

import os
import sys

import jax

from jaxclar._cli import arguments, commands
from jaxclar._runtime.cache import enable_cache


def main(argv: list[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = arguments.parse(argv)
    enable_cache()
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
