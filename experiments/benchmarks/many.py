"""The default fit on many samples, of relit faces and of clean subspaces, and on many classes."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxclar
from experiments import peers
from experiments.benchmarks.measure import Figure, compiled, in_new_process, once
from experiments.context import Context
from experiments.data import yale
from experiments.data.synthetic import subspaces


def fit(data: str, kind: str, n: int, method: str, repeats: int) -> tuple[list[float], float]:
    """The seconds of each fit, and the error in percent."""
    warnings.simplefilter("ignore")
    if kind == "relit":
        X, truth = yale.relit(yale.load_faces(Path(data)), n)
    else:
        columns, truth = subspaces([n // 10] * 10)
        X = columns.T
    k = len(np.unique(truth))
    runs = [
        once(lambda: peers.umap(X, k, None) if method == "UMAP" else jaxclar.CLAR(k).fit_predict(X))
        for _ in range(repeats)
    ]
    return [seconds for seconds, _ in runs], 100 * jaxclar.clustering_error(truth, runs[0][1])


def _figure(
    context: Context, kind: str, n: int, method: str = "jaxclar", repeats: int = 2
) -> Figure:
    n //= 100 if context.quick else 1
    given = str(context.data), kind, n, method, repeats
    (seconds, error), peak = in_new_process(fit, *given, devices=1, cache=False)
    detail = f"{seconds[0]:.3g} s at first; error {error:.3f} %; {peak:.2f} GB"
    return Figure(f"{method} on {n:,} {kind} samples", seconds[-1], "s", detail)


def relit(context: Context) -> Iterator[Figure]:
    """38 subjects in 504 pixels, in float32. The last two run once, and so include compiling."""
    figures = [_figure(context, "relit", n) for n in (30_000, 100_000, 300_000)]
    yield from figures
    yield Figure("time on 300,000 over that on 30,000", figures[2].value / figures[0].value, "x")
    yield _figure(context, "relit", 10**6, repeats=1)
    yield _figure(context, "relit", 100_000, "UMAP", repeats=1)


def clean(context: Context) -> Iterator[Figure]:
    """10 subspaces in 100 features, in float32."""
    return (_figure(context, "clean", n) for n in (30_000, 10**6))


def many_classes(context: Context) -> Iterator[Figure]:
    """150 noisy blobs in 384 features, as sentences are embedded, beside spectral clustering."""
    k, rng = 15 if context.quick else 150, np.random.default_rng(0)
    truth = np.arange(30 * k) % k
    X = np.float32(rng.normal(size=(k, 384))[truth] + 3 * rng.normal(size=(len(truth), 384)))
    ours, theirs = (
        compiled(fit)
        for fit in (lambda: jaxclar.CLAR(k).fit_predict(X), lambda: peers.spectral(X, k))
    )
    errors = (100 * jaxclar.clustering_error(truth, one[1]) for one in (ours, theirs))
    detail = "{:.3g} s / {:.3g} s; error {:.1f} % / {:.1f} %".format(ours[0], theirs[0], *errors)
    yield Figure(f"{k} classes over spectral clustering", ours[0] / theirs[0], "x", detail)
