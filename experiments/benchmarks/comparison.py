"""Sweeps from a cold start, and on two processes. Any release can import this module."""

import os
import socket
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from sklearn.cluster import KMeans
from sklearn.preprocessing import normalize

import jaxclar
from experiments.benchmarks.measure import Figure, beside_the_release, in_new_process, once
from experiments.context import Context
from experiments.data import suite
from jaxclar import baselines

_METHODS = {
    "CLAR": (jaxclar.cluster, {"lam": [3.0, 30.0, 300.0]}),
    "LRR": (baselines.lrr, {"lam": [0.4, 4.0, 40.0]}),
    "SSC": (baselines.ssc, {"alpha": [20.0, 200.0, 800.0]}),
    "LSR": (baselines.lsr, {"gamma": [0.001, 0.01, 0.1]}),
    "TSC": baselines.tsc,
    "k-means": KMeans(),
}


def comparison_seconds(data: str, quick: bool) -> float:
    """Six methods, three weights and three keys, on 20 Hopkins sequences and three small sets."""
    motions = Context(Path(data), Path(), quick).motions()[::8]
    sets = [suite.load(Path(data), name) for name in ("yale", "warppie10p", "glioma")]
    rows, truth = zip(
        *[(m.X.T, m.truth) for m in motions], *[(s.X, s.truth) for s in sets], strict=True
    )
    problems = [normalize(one).T.astype(np.float32) for one in rows]
    counts = [len(np.unique(labels)) for labels in truth]
    given: Any = dict(truth=truth, method=_METHODS, keys=range(3))
    return once(lambda: jaxclar.sweep(problems, counts, **given)["error"])[0]


def hopkins_seconds(data: str, quick: bool, as_batch: bool) -> float:
    """From the matrices of Hopkins 155 to their labels, at the paper's lam."""
    motions = Context(Path(data), Path(), quick).motions()
    if as_batch:
        problems, counts = [one.X for one in motions], [one.k for one in motions]
        return once(lambda: jaxclar.cluster_many(problems, counts, lam=67.0)[0].labels)[0]
    return once(lambda: [jaxclar.cluster(one.X, one.k, 67.0).labels for one in motions])[0]


def defaults_seconds(data: str, quick: bool, address: str, processes: int, index: int) -> float:
    """The defaults with three keys on Hopkins 155, as one of some processes with a core each."""
    core = sorted(os.sched_getaffinity(0))[index]
    for thread in Path("/proc/self/task").iterdir():
        os.sched_setaffinity(int(thread.name), {core})
    if processes > 1:
        jax.distributed.initialize(address, processes, index, coordinator_bind_address=address)
    motions = Context(Path(data), Path(), quick).motions()
    problems, counts = [one.X for one in motions], [one.k for one in motions]
    return once(lambda: jaxclar.sweep(problems, counts, keys=range(3))["k"])[0]


def _ratio(measure: str, ours: float, other: float) -> Figure:
    return Figure(measure, ours / other, "x", f"{ours:.3g} s / {other:.3g} s")


def comparison(context: Context) -> Iterator[Figure]:
    """Each side runs in a new process, with no cache. The first figure needs --release."""
    given = str(context.data.resolve()), context.quick

    def cold(function: Any, *more: Any) -> float:
        return in_new_process(function, *given, *more, devices=1, cache=False)[0]

    if context.release is not None:
        (ours, _), (its, _) = beside_the_release(context.release, comparison_seconds, *given)
        yield _ratio("a cold comparison of six methods, over the release", ours, its)
    batch, loop = np.min(
        [[cold(hopkins_seconds, one) for one in (True, False)] for _ in range(3)], 0
    )
    yield _ratio("Hopkins to labels as a cold batch, over a plain loop", batch, loop)
    if hasattr(os, "sched_getaffinity") and len(os.sched_getaffinity(0)) > 1:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        with ThreadPoolExecutor(2) as pool:
            two = max(pool.map(lambda i: cold(defaults_seconds, address, 2, i), range(2)))
        one = cold(defaults_seconds, address, 1, 0)
        yield _ratio("a sweep of the defaults on two processes, over one", two, one)
