"""The diagonal path, on Hopkins 155."""

import functools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxclar
from experiments import numpy_baseline
from experiments.benchmarks.measure import Figure, compiled, in_new_process, once, speedup
from experiments.context import Context
from experiments.data.hopkins import Motion
from experiments.protocols import MOTION_LAM


def people1(context: Context) -> Motion:
    """The sequence that single solves are timed on; a quick run has a smaller one."""
    motions = context.motions()
    return next((one for one in motions if one.name == "people1"), motions[0])


def by_size(motions: list[Motion], step: int) -> list[Motion]:
    """One sequence from the middle of each run of `step`, in order of size."""
    return sorted(motions, key=lambda motion: motion.X.shape[1])[(step - 1) // 2 :: step]


def mean_error(motions: list[Motion], labels: list[np.ndarray]) -> float:
    """In percent."""
    pairs = zip(motions, labels, strict=True)
    return 100 * float(np.mean([jaxclar.clustering_error(m.truth, found) for m, found in pairs]))


def table_two(data: str, quick: bool) -> float:
    """From the files to the mean error."""
    motions = Context(Path(data), Path(), quick).motions()
    found = jaxclar.cluster_many([m.X for m in motions], [m.k for m in motions], lam=MOTION_LAM)
    return mean_error(motions, [one.labels for one in found])


@functools.cache
def numpy_seconds(context: Context) -> tuple[float, int]:
    """The baseline's time to labels on all sequences, and on how many it was timed."""
    motions = context.motions()
    sample = by_size(motions, 8)
    seconds = once(lambda: [numpy_baseline.cluster(m.X, m.k, MOTION_LAM) for m in sample])[0]
    return seconds * len(motions) / len(sample), len(sample)


def hopkins(context: Context) -> Iterator[Figure]:
    """One solve, and all the sequences to labels."""
    X = people1(context).X
    slow, expected = once(lambda: numpy_baseline.solve(X, MOTION_LAM))
    fast, sol = compiled(lambda: jaxclar.solve(X, MOTION_LAM), 200)
    gap = np.linalg.norm(sol.Z - expected.Z) / np.linalg.norm(expected.Z)
    yield speedup("solve on people1", slow, fast, f"; Z within {gap:.0e}")

    motions, given = context.motions(), (str(context.data), context.quick)
    slow, sampled = numpy_seconds(context)
    fast, error = compiled(lambda: table_two(*given), 5)
    note = f"; NumPy timed on {sampled} of them; our error {error:.2f} %"
    yield speedup(f"{len(motions)} sequences to labels, compiled", slow, fast, note)
    cold = once(lambda: in_new_process(table_two, *given, cache=False))[0]
    yield speedup("the same as a cold process, with no compilation cache", slow, cold)
