"""The default fit on the suite, as its values are stored, beside scikit-learn and UMAP."""

import functools
import statistics
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxclar
from experiments import peers
from experiments.benchmarks.measure import Figure, beside_the_release, in_new_process, once
from experiments.context import Context
from experiments.data import suite as sets

# From 165 to 10,000 samples, and of every kind. UMAP and k="auto" are timed on these.
SOME = ("yale", "pbmc68k_reduced", "usps_1000", "bbc", "mnist_test")


def _timed(
    fit: Callable[[], Any], truth: np.ndarray, needs_compiling: bool = True
) -> dict[str, float]:
    """The first call, and the median of later ones: three, or one if they are slow."""
    cold, labels = once(fit)
    later = [once(fit)[0]] if needs_compiling or cold < 2 else [cold]
    later += [once(fit)[0] for _ in range(2 * (later[0] < 1))]
    error = 100 * jaxclar.clustering_error(truth, labels)
    return {"error": error, "cold_seconds": cold, "seconds": statistics.median(later)}


def _first_of_each(truth: np.ndarray) -> np.ndarray:
    """Known labels: the first sample of each class."""
    first, known = np.unique(truth, return_index=True)[1], np.full(len(truth), -1)
    known[first] = np.arange(len(first))
    return known


def time_sets(data: str, method: str, names: list[str]) -> list[dict[str, Any]]:
    """One method on some sets."""
    warnings.simplefilter("ignore")
    rows = []
    for name in names:
        found, k = sets.load(Path(data), name), sets.SETS[name].size[2]
        fits = {
            "jaxclar": functools.partial(jaxclar.CLAR(k).fit_predict, found.X),
            "jaxclar, no k": functools.partial(jaxclar.CLAR("auto").fit_predict, found.X),
            "jaxclar, known labels": functools.partial(
                jaxclar.CLAR(k).fit_predict, found.X, known=_first_of_each(found.truth)
            ),
            "spectral": functools.partial(peers.spectral, found.X, k),
            "UMAP": functools.partial(peers.umap, found.X, k, None),
        }
        timing = _timed(fits[method], found.truth, method != "spectral")
        rows.append({"set": name, "samples": len(found.truth), "method": method} | timing)
    return rows


def _table(context: Context, method: str, names: Any) -> tuple[pd.DataFrame, float]:
    """We get a process for each set, so that every first fit is a user's first."""
    groups = [[name] for name in names] if method.startswith("jaxclar") else [list(names)]
    runs = [
        in_new_process(time_sets, str(context.data), method, group, devices=1, cache=False)
        for group in groups
    ]
    table, peak = pd.DataFrame(row for rows, _ in runs for row in rows), max(gb for _, gb in runs)
    context.update("suite", table.assign(run=table["method"] + " on " + table["set"]), by="run")
    return table.set_index("set"), peak


def _ratio(measure: str, ours: pd.DataFrame, theirs: pd.DataFrame) -> Figure:
    ratios = (ours["seconds"] / theirs["seconds"]).dropna()
    detail = f"geometric mean of {len(ratios)} sets; from {ratios.min():.2g} to {ratios.max():.2g}"
    return Figure(measure, float(np.exp(np.log(ratios).mean())), "x", detail)


def suite(context: Context) -> Iterator[Figure]:
    """Ratios of compiled times. suite.csv has every set's own, and the first fits."""
    names = [name for name in context.suite_names() if not sets.SETS[name].is_huge]
    ours, theirs = (_table(context, method, names)[0] for method in ("jaxclar", "spectral"))
    yield _ratio("a fit over scikit-learn's spectral clustering", ours, theirs)
    if len(slow := theirs[theirs["seconds"] > 0.1]):
        yield _ratio("the same, where that takes over 0.1 s", ours, slow)


def peers_and_no_k(context: Context) -> Iterator[Figure]:
    """UMAP, and k="auto", on some of the sets."""
    some = [name for name in context.suite_names() if name in SOME]
    ours, umap, no_k = (
        _table(context, one, some)[0] for one in ("jaxclar", "UMAP", "jaxclar, no k")
    )
    yield _ratio("a fit over UMAP with k-means", ours, umap)
    yield _ratio("a fit with k='auto' over one with k", no_k, ours)


def beside_release(context: Context) -> Iterator[Figure]:
    """The same fits by this version and by an earlier one, in turn. It needs --release."""
    if context.release is None:
        return
    small = [name for name in context.suite_names() if sets.SETS[name].size[0] <= 6000]
    for method in ("jaxclar", "jaxclar, no k", "jaxclar, known labels"):
        names = small if method == "jaxclar" else small[::3]
        both = beside_the_release(
            context.release, time_sets, str(context.data.resolve()), method, names
        )
        ours, its = (pd.DataFrame(rows).set_index("set") for rows, _ in both)
        yield _ratio(f"a later fit of {method}, over the release", ours, its)


def sparse(context: Context) -> Iterator[Figure]:
    """The two large sparse sets, each in a process of its own."""
    for name in ("tr11",) if context.quick else ("tdt2", "news20"):
        (ours, peak), (theirs, _) = (
            _table(context, method, [name]) for method in ("jaxclar", "spectral")
        )
        we, they = ours.iloc[0], theirs.iloc[0]
        detail = (
            f"{we['seconds']:.3g} s / {they['seconds']:.3g} s; "
            f"{we['cold_seconds']:.3g} s at first; "
            f"error {we['error']:.1f} % / {they['error']:.1f} %; {peak:.2f} GB"
        )
        yield Figure(
            f"{name} over spectral clustering", we["seconds"] / they["seconds"], "x", detail
        )
