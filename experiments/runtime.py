"""JAX's settings for a command. They must be made before anything touches a device."""

import os

import jax

import jaxclar


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def configure(devices: int | None = None, cache: bool = True) -> None:
    """Allow float64, make each core a CPU device, and keep compilations between runs."""
    jax.config.update("jax_enable_x64", True)
    if devices is not None or "JAX_NUM_CPU_DEVICES" not in os.environ:
        jax.config.update("jax_num_cpu_devices", devices or _cores())
    if cache:
        jaxclar.enable_cache()
    else:
        jax.config.update("jax_enable_compilation_cache", False)


def join(coordinator: str | None, processes: int | None, process: int | None) -> None:
    """Join the other processes, if the options say so or this is one of several tasks of `srun`."""
    given = [value is not None for value in (coordinator, processes, process)]
    if any(given) and not all(given):
        raise ValueError("--coordinator, --processes and --process must be given together")
    if all(given) or int(os.environ.get("SLURM_STEP_NUM_TASKS", "1")) > 1:
        is_local = coordinator and coordinator.startswith(("127.", "localhost:"))
        jax.distributed.initialize(
            coordinator,
            processes,
            process,
            coordinator_bind_address=coordinator if is_local else None,
        )


def hardware() -> str:
    """Return in words what the computation runs on."""
    kind, processes = jax.devices()[0].device_kind, jax.process_count()
    devices = f"{jax.device_count()} x {kind}"
    if kind == "cpu":
        devices = f"{_cores()} CPU core" + "s" * (_cores() > 1)
    return devices + f"{' each' * (kind == 'cpu')} in {processes} processes" * (processes > 1)
