"""Whole tables and sweeps, on one device and on two, and every method's time."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxclar
from experiments import numpy_baseline
from experiments.benchmarks.dense import baseline_seconds, our_seconds
from experiments.benchmarks.measure import Figure, compiled, in_new_process, once, speedup
from experiments.benchmarks.motions import by_size
from experiments.context import Context
from experiments.paper import METHODS
from experiments.protocols import FACES, face_matrices
from experiments.studies.sensitivity import GAMMAS, LAMS

# For each size of trial, how many NumPy runs and how many we run.
_SAMPLES = {2: (3, 20), 3: (2, 20), 5: (2, 12), 8: (1, 4), 10: (1, 2)}


def grid_seconds(data: str, quick: bool, step: int = 1) -> float:
    """20 lam x 3 gamma on every `step`-th sequence, compiled."""
    motions = Context(Path(data), Path(), quick).motions()[::step]
    problems, counts = [m.X for m in motions], [m.k for m in motions]
    return compiled(lambda: jaxclar.sweep(problems, counts, lam=LAMS, gamma=GAMMAS[:3])["k"], 1)[0]


def sweeps(context: Context) -> Iterator[Figure]:
    """Table I's CLAR column, and the Hopkins grid."""
    slow = fast = 0.0
    for size, (theirs, ours) in _SAMPLES.items():
        slow += len(context.trials(size)) * baseline_seconds(context, size, theirs)
        fast += len(context.trials(size)) * our_seconds(context, size, ours)
    yield speedup("Table I's CLAR column", slow, fast, "; both from samples of each size of trial")

    # NumPy runs a sample of the sequences, each at a random point of the grid.
    motions, grid = context.motions(), list(itertools.product(LAMS, GAMMAS[:3]))
    sample = by_size(motions, 8)
    points = np.random.default_rng(0).permutation(grid)
    runs = [(m.X, m.k, lam, "fro", gamma) for m, (lam, gamma) in zip(sample, points, strict=False)]
    each = once(lambda: [numpy_baseline.cluster(*run) for run in runs])[0] / len(runs)
    given, note = (str(context.data), context.quick), f"; NumPy timed on {len(runs)} of the runs"
    slow = each * len(grid) * len(motions)
    yield speedup("20 lam x 3 gamma on Hopkins", slow, grid_seconds(*given), note)

    one, two = (in_new_process(grid_seconds, *given, 6, devices=count)[0] for count in (1, 2))
    yield speedup("two CPU devices over one, on a sixth of that sweep", one, two)


def methods(context: Context) -> Iterator[Figure]:
    """Seconds a face trial, in a compiled batch. Table II holds the times for Hopkins."""
    for method, (size, count) in itertools.product(METHODS, ((2, 4), (10, 2))):
        problems = face_matrices(context.faces(), context.trials(size, count), method)
        total = compiled(lambda: jaxclar.cluster_many(problems, size, **FACES[method]), 1)[0]  # noqa: B023
        yield Figure(f"{method} on {size} subjects", total / len(problems), "s")
