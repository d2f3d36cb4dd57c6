"""`jaxclar check`: does this device give the right answers?"""

import argparse
import functools
import platform
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.sparse import csc_array

import jaxclar
from jaxclar._batch.manifest import environment
from jaxclar._cli import reference

_ITERATIONS = 30
_LAMS = {"fro": 5.0, "l1": 0.3, "l21": 0.6}


class Trial(NamedTuple):
    """Something to compute, and how far from the right answer it may lie."""

    name: str
    run: Callable[[], Any]
    gap: Callable[[Any], float]
    limit: float = 1e-3


def _problem(samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Return three planes in 20 dimensions, with a little noise, and their labels."""
    rng = np.random.default_rng(samples)
    X = np.hstack([rng.normal(size=(20, 2)) @ rng.normal(size=(2, samples)) for _ in range(3)])
    X = X / np.linalg.norm(X, axis=0) + 0.01 * rng.normal(size=X.shape)
    return X.astype(np.float32), np.repeat(range(3), samples)


def _relative(expected: Any, found: Any) -> float:
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def _trials() -> Iterator[Trial]:
    X, truth = _problem(30)
    on_device = jax.device_put(X)
    wrong = functools.partial(jaxclar.clustering_error, truth)

    def solved(norm: str, lam: Any, rank: Any = "logdet", **settings: Any) -> jax.Array:
        settings |= {"max_iter": _ITERATIONS, "tol": 0, "rank": rank, "unit": 1}  # as NumPy has it
        return jaxclar.solve(on_device, lam, norm, **settings).Z

    own = jaxclar.penalties.spectral(lambda s: jax.numpy.log1p(s * s))
    for norm, lam in _LAMS.items():
        gap = functools.partial(_relative, reference.representation(X, lam, norm, _ITERATIONS))
        yield Trial(f"solve, {norm}", functools.partial(solved, norm, lam), gap)
        if norm != "l21":
            yield Trial(f"own surrogate, {norm}", functools.partial(solved, norm, lam, own), gap)

    ridge = np.linalg.solve(np.eye(X.shape[1]) / 5 + X.T @ X, X.T @ X)
    term: dict[str, Any] = dict(rank=None, on_z="fro", gamma=1.05, max_iter=200)
    gap = functools.partial(_relative, ridge)
    yield Trial("a term on Z", lambda: jaxclar.solve(on_device, 5.0, **term).Z, gap, 1e-2)

    ends = (reference.representation(X, 0.6 + h, "l21", _ITERATIONS) for h in (-1e-5, 1e-5))
    slope = np.diff([np.sum(Z * Z) for Z in ends]) / 2e-5
    gradient = jax.jit(jax.grad(lambda lam: (solved("l21", lam, differentiable=True) ** 2).sum()))
    yield Trial("gradient", lambda: gradient(0.6), functools.partial(_relative, slope), 1e-2)
    yield Trial("cluster, automatic", lambda: jaxclar.cluster(on_device, 3).labels, wrong)
    yield Trial("cluster, k unknown", lambda: jaxclar.cluster(on_device, "auto").labels, wrong)
    traced = jax.jit(lambda X: jaxclar.cluster(X, 3).labels)
    yield Trial("cluster, under jit", lambda: traced(on_device), wrong)
    Z = jax.device_put(ridge.astype(np.float32))
    yield Trial("partition", lambda: jaxclar.partition(Z, 3).labels, wrong)
    yield Trial("cluster, sparse", lambda: jaxclar.cluster(csc_array(X), 3).labels, wrong)
    rows = X.T.astype(np.float64)  # the estimator picks the widest precision that the device has
    yield Trial("estimator", lambda: jaxclar.CLAR(3).fit(rows).predict(rows), wrong)

    problems, truths = zip(*map(_problem, (12, 14, 16)), strict=True)
    yield Trial(
        "batch",
        lambda: [one.labels for one in jaxclar.cluster_many(problems, 3, lam=5.0, progress=False)],
        lambda found: max(map(jaxclar.clustering_error, truths, found)),
    )
    if jax.device_count() > 1:
        shared = functools.partial(jaxclar.cluster, route="landmarks", landmarks=45, sharded=True)
        yield Trial("sharded", lambda: shared(X, 3, 5.0).labels, wrong)


def _measure(trial: Trial) -> tuple[bool, str]:
    seconds = []
    try:
        for _ in range(2):
            start = time.perf_counter()
            found = jax.device_get(trial.run())
            seconds.append(time.perf_counter() - start)
    except jax.errors.JaxRuntimeError as error:  # the other trials may still tell something
        return False, f"WRONG: {str(error).splitlines()[0]}"
    gap = trial.gap(found)
    figures = f"{gap:>9.1e}{trial.limit:>9.0e}{seconds[0]:>9.2f}{seconds[1]:>12.4f}"
    return gap <= trial.limit, f"{figures}  {'ok' if gap <= trial.limit else 'WRONG'}"


def run(_: argparse.Namespace) -> None:
    """Print a report for a bug tracker, and raise if a result is wrong."""
    facts, wrong = environment(), []
    print(", ".join(f"{name} {version}" for name, version in facts["versions"].items()))
    devices = f"{facts['devices']} x {facts['device']} ({jax.default_backend()})"
    print(f"{devices}, {platform.platform()}")
    print("float32 against NumPy's float64; for labels the gap is the share that is wrong\n")
    print(f"{'':<20}{'gap':>9}{'limit':>9}{'cold, s':>9}{'compiled, s':>12}")
    with jax.enable_x64(False):
        for trial in _trials():
            right, line = _measure(trial)
            print(f"{trial.name:<20}{line}", flush=True)
            wrong += [] if right else [trial.name]
    print(f"\nverdict: {'FAILED' if wrong else 'passed'}")
    if wrong:
        raise ValueError(f"this device gave wrong results for: {'; '.join(wrong)}")
