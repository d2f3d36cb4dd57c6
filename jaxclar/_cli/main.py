"""The command's entry point."""

import importlib
import os
import sys
from typing import NoReturn

import jax
import numpy as np

from jaxclar._cli import arguments
from jaxclar._runtime import host
from jaxclar._runtime.cache import enable_cache

_INTERRUPTED = 130


def main(argv: list[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = arguments.parse(argv)
    if options.command != "check":  # which reports how long compiling takes
        enable_cache()
    try:
        with jax.enable_x64(host.widest_float() == np.float64):
            importlib.import_module(f"jaxclar._cli.{options.command}").run(options)
        sys.stdout.flush()
    except BrokenPipeError:  # as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError, MemoryError, jax.errors.JaxRuntimeError) as error:
        print(f"jaxclar: {' '.join(str(error).split())}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return _INTERRUPTED
    return 0


def console() -> NoReturn:
    """Run `main` as a process. After Ctrl-C it does not wait for XLA, as Python's exit would."""
    status = main()
    if status == _INTERRUPTED:
        sys.stderr.flush()
        os._exit(status)
    sys.exit(status)
