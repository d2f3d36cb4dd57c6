"""The default fit: on a busy machine, and with gaps."""

import functools
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np

import jaxclar
from experiments.benchmarks.measure import Figure, compiled, in_new_process
from experiments.benchmarks.motions import people1
from experiments.context import Context
from experiments.data import suite, yale
from experiments.data.synthetic import subspaces

_SETS = ("umist", "isolet", "indian_pines_sub")


def suite_seconds(data: str, names: list[str]) -> list[float]:
    """Of a compiled fit on each set."""
    fits = [(jaxclar.CLAR(suite.SETS[n].size[2]), suite.load(Path(data), n).X) for n in names]
    return [compiled(functools.partial(model.fit, X), 5)[0] for model, X in fits]


def threads(context: Context) -> Iterator[Figure]:
    """Default threads against one for LAPACK, and beside a process that takes a core."""
    names = suite.QUICK if context.quick else _SETS

    def seconds() -> np.ndarray:
        return np.array(in_new_process(suite_seconds, str(context.data), names, devices=1)[0])

    alone = seconds()
    with mock.patch.dict(os.environ, OPENBLAS_NUM_THREADS="1"):
        single = seconds()
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            beside = seconds()
        finally:
            busy.kill()
    for name, ratios in (
        ("default threads over OPENBLAS_NUM_THREADS=1", alone / single),
        ("beside a busy process over alone", beside / alone),
    ):
        detail = ", ".join(f"{one} {ratio:.2f}" for one, ratio in zip(names, ratios, strict=True))
        yield Figure(name, float(np.exp(np.log(ratios).mean())), "x", detail)


def fit_seconds(data: str, quick: bool, case: str | int, lost: float) -> float:
    """Of a compiled fit, with this share of the entries missing."""
    context = Context(Path(data), Path(), quick)
    if case == "people1":
        X, k = people1(context).X, people1(context).k
    elif case == "10 faces":
        X, k = yale.trial_matrix(context.faces(), context.trials(10)[0]), 10
    else:
        X, k = subspaces([int(case) // 10] * 10)[0], 10
    X = np.where(np.random.default_rng(0).random(X.shape) < lost, np.nan, X)
    model = jaxclar.CLAR(k, missing_values=np.nan if lost else None)
    return compiled(lambda: model.fit(X.T))[0]


def gaps(context: Context) -> Iterator[Figure]:
    """A fit with gaps over one without."""
    n = 200 if context.quick else 2000
    for case, lost in (("people1", 0.3), ("10 faces", 0.6), (n, 0.3), (10 * n, 0.3)):
        (slow, peak), (fast, usual) = (
            in_new_process(fit_seconds, str(context.data), context.quick, case, share, devices=1)
            for share in (lost, 0)
        )
        name = case if isinstance(case, str) else f"{case:,} samples of 100 features"
        detail = f"{slow:.3g} s / {fast:.3g} s; {peak:.2f} GB / {usual:.2f} GB"
        yield Figure(f"{name}, {100 * lost:.0f} % lost", slow / fast, "x", detail)
