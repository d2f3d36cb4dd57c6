"""The defaults on the suite, whole and thinned, beside their peers and an earlier release."""

import json
import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import jaxclar
from experiments.context import Context
from experiments.data import suite as sets
from experiments.figures.curves import redraw
from experiments.studies import suite_runs

PARTS = (
    "known_k",
    "ridge",
    "unknown_k",
    "known_labels",
    "held_out",
    "subspaces",
    "others",
    "release",
)
_FORMS = ["whole", "thinned"]


def _run(path: Path, part: str, *arguments: Any) -> None:
    with (
        threadpool_limits(1),
        warnings.catch_warnings(action="ignore", category=jaxclar.DataWarning),
    ):
        rows = list(getattr(suite_runs, part)(*arguments))
    path.with_suffix(".tmp").write_text(json.dumps(rows))
    path.with_suffix(".tmp").replace(path)
    print(path.stem, flush=True)


def _all_runs(context: Context) -> pd.DataFrame:
    """Each part of each set is saved as it ends, so the same command resumes."""
    folder = context.out / ".progress" / f"suite-{jaxclar.__version__}"
    folder.mkdir(parents=True, exist_ok=True)
    names = [name for name in context.suite_names() if not sets.SETS[name].is_huge]
    paths = {(part, name): folder / f"{part}-{name}.json" for part in PARTS for name in names}
    wanted = set(context.parts or PARTS) - ({"release"} if context.release is None else set())
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(os.cpu_count(), mp_context=spawn) as pool:
        running = [
            pool.submit(
                _run, path, part, context.data, name, *[context.release] * (part == "release")
            )
            for (part, name), path in paths.items()
            if part in wanted and not path.exists()
        ]
        for job in running:
            job.result()
    done = {key: json.loads(path.read_text()) for key, path in paths.items() if path.exists()}
    return pd.DataFrame({"set": name} | row for (_, name), rows in done.items() for row in rows)


def _steadiness(runs: pd.DataFrame) -> pd.DataFrame:
    """For each set, the range of the error over keys, and over draws of two thirds."""
    runs = runs[
        runs["method"].isin(["jaxclar", "release"]) & runs["form"].isin(["whole", "two thirds"])
    ]
    ranges = runs.pivot_table(
        "error", "set", ["method", "form"], lambda e: np.ptp(e) if len(e) > 1 else np.nan
    )
    ranges.columns = [
        f"{method}, {'keys' if form == 'whole' else form}" for method, form in ranges.columns
    ]
    return ranges.reset_index()


def _trust(runs: pd.DataFrame) -> pd.DataFrame:
    ours = runs[(runs["method"] == "jaxclar") & runs["form"].isin(_FORMS)]
    return ours[["set", "form", "key", "error", "trust", "auc"]]


def suite(context: Context) -> None:
    """Save every run, and the tables of the manual."""
    runs = _all_runs(context)
    shown = context.update("suite", runs)
    means = shown.groupby(["method", "form", "set"])[["error", "ari"]].mean()
    context.write("suite_means", means.groupby(["method", "form"]).mean().reset_index())
    if "own_subspace" in runs:
        print(runs[["own_subspace", "flagged"]].describe())
    if "trust" in runs:
        context.write("steadiness", _steadiness(runs), show=False)
        context.write("trust", trust := _trust(runs), show=False)
        redraw(context.out, "trust")
        for form, part in trust.groupby("form"):
            each = part.groupby("key").apply(
                lambda one: one["trust"].corr(one["error"], "spearman")
            )
            print(
                f"{form}: rank correlation of trust and error {each.mean():.2f}, "
                f"auc {part['auc'].mean():.2f}"
            )
