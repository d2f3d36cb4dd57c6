"""Run the benchmarks, print them and save them."""

import os
import platform
import time

import jax
import pandas as pd
import psutil

from experiments.benchmarks import (
    batches,
    comparison,
    defaults,
    dense,
    gradients,
    many,
    minimum,
    models,
    motions,
    release,
    scale,
    solvers,
    suite,
    waiting,
)
from experiments.context import Context
from experiments.figures.speed import draw_speed

SECTIONS = {
    section.__name__: section
    for section in (
        waiting.waiting,
        waiting.interfaces,
        suite.suite,
        suite.peers_and_no_k,
        suite.beside_release,
        suite.sparse,
        many.relit,
        many.clean,
        many.many_classes,
        defaults.threads,
        defaults.gaps,
        motions.hopkins,
        dense.faces,
        dense.everyone,
        dense.growth,
        minimum.minimum,
        minimum.costs,
        solvers.solvers,
        models.models,
        models.anchors,
        models.coding,
        gradients.gradients,
        batches.sweeps,
        batches.methods,
        comparison.comparison,
        scale.scale,
        release.release,
    )
}


def _stolen() -> float:
    """The seconds a core that a hypervisor has given to others: the chief cause of noise."""
    return getattr(psutil.cpu_times(), "steal", 0) / (os.cpu_count() or 1)


def bench(context: Context, only: str | None) -> None:
    """Each section replaces its own rows of bench.csv."""
    names = only.split(",") if only else list(SECTIONS)
    if not set(names) <= set(SECTIONS):
        raise ValueError(f"--only takes some of {','.join(SECTIONS)}, got {only}")
    machine = f"{os.cpu_count()} {platform.machine()} cores, {jax.default_backend()}"
    print(f"{machine}, JAX {jax.__version__}")
    for name in names:
        print(f"\n{name}")
        figures, start, stolen = [], time.perf_counter(), _stolen()
        for figure in SECTIONS[name](context):
            print("  {:<62}{:>9.4g} {:<8}{}".format(*figure), flush=True)
            figures.append(figure)
        if not figures:
            continue
        share = round((_stolen() - stolen) / (time.perf_counter() - start), 2)
        rows = pd.DataFrame(figures).assign(section=name, machine=machine, stolen_share=share)
        context.update("bench", rows, by="section")
    draw_speed(context.out, names)
