"""The same work on an accelerator, and on the CPU of its machine."""

import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxclar
from experiments.benchmarks.measure import Figure, in_new_process, once, speedup
from experiments.benchmarks.minimum import FACE_WEIGHTS, cases
from experiments.context import Context
from experiments.data import suite, yale
from experiments.data.synthetic import subspaces
from experiments.protocols import FACE_LAM, FAST_TOL, MOTION_LAM

Work = Callable[[], float]  # It returns a number that the two sides should agree on.


def _default_fit(X: np.ndarray, truth: np.ndarray) -> float:
    labels = jaxclar.CLAR(len(np.unique(truth))).fit_predict(X)
    return 100 * jaxclar.clustering_error(truth, labels)


def _faces(context: Context, count: int, dtype: Any, tol: float) -> Work:
    faces, subjects = context.faces(), tuple(range(count))
    X, truth = yale.trial_matrix(faces, subjects, dtype), yale.trial_truth(faces, subjects)
    fit = functools.partial(jaxclar.cluster, X, count, FACE_LAM, "l1", tol=tol)
    return lambda: 100 * jaxclar.clustering_error(truth, fit().labels)


def _hopkins(context: Context) -> Work:
    motions = context.motions()

    def work() -> float:
        found = jaxclar.cluster_many([m.X for m in motions], [m.k for m in motions], lam=MOTION_LAM)
        pairs = zip(motions, found, strict=True)
        return 100 * float(np.mean([jaxclar.clustering_error(m.truth, f.labels) for m, f in pairs]))

    return work


def _all_work(context: Context) -> Iterator[tuple[str, Work]]:
    for name in suite.QUICK if context.quick else ("yale", "usps_1000", "mnist_test"):
        data = suite.load(context.data, name)
        yield f"the defaults on {name}", functools.partial(_default_fit, data.X, data.truth)
    for n in (3000,) if context.quick else (30_000, 10**6):
        X, truth = subspaces([n // 10] * 10)
        yield f"the defaults on {n:,} clean samples", functools.partial(_default_fit, X.T, truth)
    yield "Hopkins 155 as a batch", _hopkins(context)
    yield "l1 on 10 faces, float64", _faces(context, 10, np.float64, 1e-5)
    yield "l1 on 38 faces, fast setting", _faces(context, 38, np.float32, FAST_TOL)
    models = cases(yale.trial_matrix(context.faces(), tuple(range(5))), *FACE_WEIGHTS)
    for case in (models[0], models[1], models[-1]):
        name, solve = case.objective.__name__, case.solver()
        yield f"minimise, {name} on 5 faces", lambda solve=solve: float(solve().objective)  # type: ignore[misc]


def time_all(data: str, quick: bool, platform: str | None) -> dict[str, Any]:
    """For each piece of work, the seconds of a first call and of a later one, and its result."""
    if platform:
        jax.config.update("jax_platforms", platform)
    warnings.simplefilter("ignore")
    rows = {}
    for name, work in _all_work(Context(Path(data), Path(), quick)):
        first, result = once(work)
        rows[name] = first, min(once(work)[0] for _ in range(1 if first > 5 else 3)), result
    return rows


def accelerator(context: Context) -> Iterator[Figure]:
    """Each side has a process of its own, and no cache. Without an accelerator nothing runs."""
    if jax.default_backend() == "cpu":
        return
    ours, cpu = (
        in_new_process(time_all, str(context.data), context.quick, side, devices=1, cache=False)[0]
        for side in (None, "cpu")
    )
    for name, (first, later, result) in ours.items():
        its_first, its_later, its_result = cpu[name]
        note = f"; at first {its_first:.3g} s / {first:.3g} s; {its_result:.5g} / {result:.5g}"
        yield speedup(f"{name}, CPU over {jax.devices()[0].device_kind}", its_later, later, note)
