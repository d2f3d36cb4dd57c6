"""This version beside an earlier release, on the same work. Any release can import this module."""

import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxclar
from experiments.benchmarks.measure import Figure, beside_the_release, once
from experiments.context import Context
from experiments.data import suite, yale
from experiments.data.synthetic import subspaces

Call = Callable[[], Any]
# The later calls go on for both of these, since a single call varies by more than a fifth.
_LEAST_CALLS, _LEAST_SECONDS = 3, 3.0


def _problem(context: Context, norm: str) -> tuple[np.ndarray, float, str]:
    """Return the largest sequence for the Frobenius norm, and else five faces, with their lam."""
    if norm == "fro":
        return max((motion.X for motion in context.motions()), key=np.size), 67.0, norm
    return yale.trial_matrix(context.faces(), context.trials(5)[0]), 3e-4, norm


def _solve(context: Context, norm: str) -> Call:
    return functools.partial(jaxclar.solve, *_problem(context, norm))


def _gradient(context: Context, norm: str) -> Call:
    X, lam, _ = _problem(context, norm)
    slope = jax.grad(lambda X: (jaxclar.solve(X, lam, norm, differentiable=True).Z ** 3).sum())
    return functools.partial(jax.jit(slope), X)


def _batch(context: Context, norm: str) -> Call:
    if norm == "fro":
        problems, counts = zip(*((one.X, one.k) for one in context.motions()), strict=True)
        return functools.partial(jaxclar.cluster_many, problems, counts, lam=67.0)
    faces = context.faces()
    pairs = [yale.trial_matrix(faces, pair, np.float32) for pair in context.trials(2, 20)]
    return functools.partial(jaxclar.cluster_many, pairs, 2, lam=3e-4, norm=norm, tol=7e-3)


def _clean(context: Context, n: int, lam: Any = "auto") -> Call:
    X = subspaces([n // (1000 if context.quick else 10)] * 10)[0]
    return lambda: jaxclar.cluster(X, 10, lam).labels


def _relit(context: Context, n: int) -> Call:
    rows = yale.relit(yale.load_faces(context.data), n // (100 if context.quick else 1))[0]
    return lambda: jaxclar.CLAR(38).fit_predict(rows)


def _sparse(context: Context, name: str) -> Call:
    name = "tr11" if context.quick else name
    rows = suite.load(context.data, name).X
    return lambda: jaxclar.CLAR(suite.SETS[name].size[2]).fit_predict(rows)


_WORK: dict[str, tuple[Any, ...]] = {
    "solve, fro": (_solve, "fro"),
    "solve, l1": (_solve, "l1"),
    "gradient, fro": (_gradient, "fro"),
    "gradient, l1": (_gradient, "l1"),
    "batch of Hopkins 155": (_batch, "fro"),
    "batch of pairs of faces": (_batch, "l1"),
    "1,000,000 clean samples with a given lam": (_clean, 10**6, 4e-4),
    "30,000 clean samples": (_clean, 30_000),
    "1,000,000 clean samples": (_clean, 10**6),
    "100,000 relit samples": (_relit, 100_000),
    "tdt2": (_sparse, "tdt2"),
    "news20": (_sparse, "news20"),
}


def seconds(data: str, quick: bool, name: str) -> tuple[float, float]:
    """Return the seconds of the first call, and the least of later ones."""
    warnings.simplefilter("ignore")
    prepare, *arguments = _WORK[name]
    call = prepare(Context(Path(data), Path(), quick), *arguments)
    first, later = once(call)[0], list[float]()
    while len(later) < _LEAST_CALLS or sum(later) < _LEAST_SECONDS:
        later.append(once(call)[0])
    return first, min(later)


def release(context: Context) -> Iterator[Figure]:
    """Time both versions in turn, each in a new process with no cache. It needs --release."""
    if context.release is None:
        return
    for name in _WORK:
        given = str(context.data.resolve()), context.quick, name
        ours, its = beside_the_release(context.release, seconds, *given)
        ((first, later), peak), ((its_first, its_later), its_peak) = ours, its
        detail = f"{later:.3g} s / {its_later:.3g} s; {first:.3g} s / {its_first:.3g} s"
        detail += f" at first; {peak:.2f} GB / {its_peak:.2f} GB"
        yield Figure(f"{name}, over the release", later / its_later, "x", detail)
