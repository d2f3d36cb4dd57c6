"""What `jaxclar demo` and `jaxclar cluster` do."""

import argparse
import dataclasses
import inspect
import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxclar
from jaxclar._cli.progress import working
from jaxclar._clustering.result import Clustering, diagnostics
from jaxclar._files.dataset import Dataset, Request
from jaxclar._files.read import read
from jaxclar._files.write import TABLE_SUFFIXES, check_target, write_table
from jaxclar._solver.solution import FAST_TOL
from jaxclar._status import Status

_PICTURES = (".png", ".pdf", ".svg")


def _plot(path: Path, result: Any) -> None:
    from jaxclar._cli.plot import plot  # Matplotlib is slow to import

    if isinstance(result, Clustering):
        plot(path, *diagnostics(result))
    else:
        plot(path, result.affinity, result.labels, None)


def demo(options: argparse.Namespace) -> None:
    """Cluster a corrupted union of subspaces, twice, to time it with and without compiling."""
    if options.plot:
        check_target(options.plot, _PICTURES, [])
    key = jax.random.key(0)
    X, truth = jaxclar.union_of_subspaces(
        key, 5, samples=40, features=100, dim=4, noise=0.05, corruption=0.03, dtype=np.float32
    )
    print("200 samples near 5 subspaces of dimension 4 in 100; 3 % of the entries are corrupted")
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        result = jax.block_until_ready(jaxclar.cluster(X, 5, lam=0.005, norm="l1", key=key))
        seconds.append(time.perf_counter() - start)
    print(f"error       {100 * jaxclar.clustering_error(truth, result.labels):.2f} %")
    print(f"iterations  {result.n_iter} ({Status(int(result.status)).message})")
    print(f"time        {seconds[1]:.3f} s ({seconds[0]:.1f} s the first time, with compilation)")
    if options.plot:
        _plot(options.plot, result)


def _method(options: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    """The function to call, and its settings."""
    clar = options.method == "clar"
    method = jaxclar.cluster if clar else getattr(jaxclar.baselines, options.method)
    flags = {name: getattr(options, name) for name in ("norm", "lam", "affine", "route")}
    settings = {"tol": FAST_TOL} if options.fast and clar else {}
    settings |= {name: value for name, value in flags.items() if value is not None}
    settings |= dict(options.set)
    known = [n for n in inspect.signature(method).parameters if n not in ("X", "k", "key", "mask")]
    for name in set(settings) - set(known):
        raise ValueError(f"{options.method} has no setting {name}; it has {', '.join(known)}")
    if options.k == "auto" and not clar:
        raise ValueError(f"-k auto needs --method clar; give {options.method} a number")
    return method, settings


def _report(dataset: Dataset, method: str, result: Any, seconds: float) -> dict[str, Any]:
    (samples, features), labels = dataset.X.shape, np.asarray(result.labels)
    clar, truth = isinstance(result, Clustering), dataset.truth
    return {
        "version": 1,
        "samples": samples,
        "features": features,
        "method": method,
        "k": int(labels.max()) + 1,
        "lam": float(result.lam) if clar else None,
        "neighbours": int(result.neighbours) if clar else None,
        "route": result.route if clar else "exact",
        "n_iter": int(result.n_iter),
        "converged": bool(result.converged),
        "seconds": round(seconds, 3),
        "error": None if truth is None else jaxclar.clustering_error(truth, labels),
        "notes": dataset.notes,
        "ids": dataset.ids or [str(number) for number in range(1, samples + 1)],
        "labels": labels.tolist(),
        "outlier_scores": [float(f"{s:.4g}") for s in result.outlier_score.tolist()]
        if clar
        else None,
    }


def _summary(report: dict[str, Any]) -> list[str]:
    facts = [f"{report['method']}: {report['k']} clusters"]
    if report["lam"] is not None:
        facts += [f"lam {report['lam']:.4g}", f"{report['route']} route"]
    facts.append(f"{report['n_iter']} iterations, {report['seconds']:.1f} s")
    sizes = ", ".join(map(str, np.bincount(report["labels"])))
    lines = [", ".join(facts), f"cluster sizes: {sizes}"]
    if not report["converged"]:
        lines.append(f"warning: {Status.MAX_ITER.message}; try --set max_iter=300")
    if report["error"] is not None:
        lines.append(f"error against the truth: {100 * report['error']:.2f} %")
    return lines


def _say(*lines: str) -> None:
    print(*lines, sep="\n", file=sys.stderr)


def cluster(options: argparse.Namespace) -> None:
    """Cluster the samples in a file."""
    inputs = [options.file, *([Path(options.truth)] if options.truth else [])]
    for target, suffixes in ((options.output, TABLE_SUFFIXES), (options.plot, _PICTURES)):
        if target:
            check_target(target, suffixes, inputs)
    method, settings = _method(options)
    given: dict[str, Any] = vars(options).copy()
    given |= {"drop": tuple(options.drop), "keep": tuple(options.keep)}
    given["transposed"] = options.samples == "columns"
    with working("reading"):
        dataset = read(
            options.file, Request(**{f.name: given[f.name] for f in dataclasses.fields(Request)})
        )
    samples, features = dataset.X.shape
    if options.k != "auto" and options.k > samples:
        raise ValueError(
            f"-k {options.k} is more than the {samples} samples (of {features} features) in "
            f"{options.file}; lower it, or check --samples"
        )

    single = options.fast or jax.default_backend() == "tpu"
    X = dataset.X.T.astype(np.float32 if single else np.float64, copy=False)
    start = time.perf_counter()
    with working(f"clustering {samples} samples"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxclar.ApproximationWarning)
        result = method(X, options.k, key=jax.random.key(options.seed), **settings)
        status = Status(int(result.status))
    if status > Status.MAX_ITER:
        raise ValueError(f"{options.method} failed: {status.message}; try rescaling the data")
    report = _report(dataset, options.method, result, time.perf_counter() - start)

    _say(f"read {samples} samples with {features} features from {options.file}")
    _say(*(f"  {note}" for note in dataset.notes), *_summary(report))
    for warning in caught:
        _say(f"warning: {warning.message}")
    try:
        if options.output:
            write_table(options.output, report)
    finally:  # the labels are worth having even if the disk is full
        print(json.dumps(report) if options.json else "\n".join(map(str, report["labels"])))
    if options.plot:
        with working("plotting"):
            _plot(options.plot, result)
