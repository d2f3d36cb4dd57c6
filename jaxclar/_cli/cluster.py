"""`jaxclar cluster`."""

import argparse
import inspect
import re
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxclar
from jaxclar._arrays.columns import is_sparse
from jaxclar._cli import write
from jaxclar._cli.inspect import describe, read_input, working
from jaxclar._cli.predict import save_model
from jaxclar._cli.report import deliver, describe_clusters, make_report, summarise
from jaxclar._files.dataset import Dataset
from jaxclar._runtime import host, memory, progress
from jaxclar._solver.solution import FAST_TOL
from jaxclar._status import Status
from jaxclar._subspaces.subspaces import nearest_norm
from jaxclar._validation import oddities
from jaxclar._validation.unlabelled import is_unlabelled

_FLAGS = (
    "norm",
    "lam",
    "affine",
    "route",
    "min_k",
    "max_k",
    "on_z",
    "kernel",
    "exact",
    "unit",
    "affinity",
)
_NO_SETTINGS = ("X", "k", "key", "mask", "observed", "verbose", "known")


def _check_targets(options: argparse.Namespace) -> None:
    inputs = [options.file, *([Path(options.truth)] if options.truth else [])]
    targets = [
        (options.output, (*write.TABLE_SUFFIXES, ".png")),
        (options.plot, write.PICTURE_SUFFIXES),
        (options.clean, write.DATA_SUFFIXES),
        (options.completed, write.DATA_SUFFIXES),
        (options.save_model, (".npz",)),
    ]
    taken = set()
    for target, suffixes in targets:
        if target:
            write.check_target(target, suffixes, inputs)
            if target.resolve() in taken:
                raise ValueError(f"{target} is named for two outputs; give each its own")
            taken.add(target.resolve())


def _method(options: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    """Return the function to call, and its settings."""
    clar = options.method == "clar"
    method = jaxclar.cluster if clar else getattr(jaxclar.baselines, options.method)
    flags = {name: getattr(options, name) for name in _FLAGS}
    settings = {"tol": FAST_TOL} if options.fast and clar else {}
    settings |= {name: value for name, value in flags.items() if value is not None}
    settings |= {} if options.rank == "logdet" else {"rank": options.rank}
    settings |= dict(options.set)
    known = [n for n in inspect.signature(method).parameters if n not in _NO_SETTINGS]
    if name := min(set(settings) - set(known), default=None):
        raise ValueError(f"{options.method} has no setting {name}; it has {', '.join(known)}")
    if options.k == "auto" and not clar:
        raise ValueError(f"-k auto needs --method clar; give {options.method} a number")
    if options.clean and settings.get("kernel"):
        raise ValueError("--clean has no meaning under a kernel")
    if (options.save_model or options.known) and not clar:
        raise ValueError(f"--{'known' if options.known else 'save-model'} needs --method clar")
    return method, settings


def _check_against(dataset: Dataset, options: argparse.Namespace) -> None:
    samples, features = dataset.X.shape
    if options.k != "auto" and options.k > samples:
        raise ValueError(
            f"-k {options.k} is more than the {samples} samples (of {features} features) in "
            f"{options.file}; lower it, or check --samples"
        )
    if options.output and options.output.suffix.lower() == ".png" and dataset.pixels is None:
        raise ValueError(f"{options.output}: a label image needs a cube, and --samples pixels")
    widths = (options.output, 2), (options.clean, features), (options.completed, features)
    for target, columns in widths:
        if target:
            write.check_size(target, samples, columns + (dataset.ids is not None) - 1)
    if options.method != "clar" or options.clean or options.completed:
        dataset.X = memory.make_dense(dataset.X, "a baseline, or writing the data")


def _known(options: argparse.Namespace, dataset: Dataset) -> list[Any]:
    """Return the known labels, and leave their samples out of the score."""
    found = read_input(options, truth=options.known)
    if found.truth is None:
        return [None] * dataset.X.shape[0]
    cells = (str(cell).removesuffix(".0") for cell in found.truth.tolist())
    labels = np.array([int(c) if re.fullmatch(r"0|-?[1-9][0-9]*", c) else c for c in cells], object)
    labels[False if found.labelled is None else ~found.labelled] = -1
    labels[is_unlabelled(labels, known=True)] = -1
    dataset.labelled = (labels == -1) & (True if dataset.labelled is None else dataset.labelled)
    dataset.truth = dataset.truth if dataset.labelled.any() else None
    dataset.notes.append(f"{np.sum(labels != -1)} known labels from {options.known}, not scored")
    return labels.tolist()


def _fit(
    X: Any, options: argparse.Namespace, method: Any, settings: dict[str, Any]
) -> tuple[Any, Any]:
    """Return the method's result, and X without gaps."""
    key, observed = jax.random.key(options.seed), np.True_ if is_sparse(X) else ~np.isnan(X)
    if observed.all():
        result = method(X, options.k, key=key, **settings)
    elif method is jaxclar.cluster:
        result = method(X, options.k, key=key, observed=observed, **settings)
        X = result.completed
    else:  # ORK leaves the gaps out, and so never sees their fill
        gaps = {"observed": observed} if options.method == "ork" else {}
        X = np.asarray(jaxclar.complete(X).X)
        result = method(X, options.k, key=key, **settings, **gaps)
    if (status := Status(int(result.status))) > Status.MAX_ITER:
        raise ValueError(f"{options.method} failed: {status.message}; try rescaling the data")
    return result, X


def run(options: argparse.Namespace) -> None:
    """Cluster the samples in a file."""
    _check_targets(options)
    method, settings = _method(options)
    dataset = read_input(options, unused=(options.known,) if options.known else ())
    if options.known:
        settings["known"] = _known(options, dataset)
    _check_against(dataset, options)

    X = dataset.X.T.astype(np.float32 if options.fast else host.widest_float(), copy=False)
    norm, start = nearest_norm(settings.get("norm", "fro")), time.perf_counter()
    with (
        working(f"clustering {X.shape[1]} samples"),
        warnings.catch_warnings(record=True) as caught,
        oddities.naming(dataset.features),
    ):
        for category in (jaxclar.ApproximationWarning, jaxclar.DataWarning):
            warnings.simplefilter("always", category)
        result, X = _fit(X, options, method, settings)
        seconds = time.perf_counter() - start
        progress.show("fitting the subspaces")
        seen = None if getattr(result, "completed", None) is None else dataset.observed.T
        affine = settings.get("affine", False)
        spans: Any = None
        if not settings.get("kernel"):
            spans = jaxclar.subspaces(X, result.labels, norm=norm, affine=affine, observed=seen)
        dimensions = spans and spans.dimensions.tolist()
        report = make_report(dataset, options.method, result, dimensions, seconds)
        report["clusters"] = describe_clusters(result, X, dataset)

    said = [*describe(dataset, options.file), *summarise(report)]
    said += [line for one in caught if (line := f"warning: {one.message}") not in dataset.notes]
    print(*said, sep="\n", file=sys.stderr)
    deliver(report, dataset, options)
    if options.save_model:
        save_model(result, X, dataset, settings, options)
    if options.completed:
        write.write_data(options.completed, np.asarray(X).T, dataset)
    if options.clean:
        with working("cleaning"):
            clean = spans.denoise(X, norm, observed=seen)
            write.write_data(options.clean, np.asarray(clean).T, dataset)
    if options.plot:
        with working("plotting"):
            jaxclar.plot(result, options.plot)
