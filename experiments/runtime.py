"""JAX's settings for a command. They must be made before anything touches a device."""

import os

import jax

import jaxclar


def configure(devices: int | None = None, cache: bool = True) -> None:
    """Allow float64, make each core a CPU device, and keep compilations between runs."""
    jax.config.update("jax_enable_x64", True)
    if devices is None and "JAX_NUM_CPU_DEVICES" not in os.environ:
        devices = (
            len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        )
    if devices is not None:
        jax.config.update("jax_num_cpu_devices", devices)
    if cache:
        jaxclar.enable_cache()
    else:
        jax.config.update("jax_enable_compilation_cache", False)
