"""Tables I and II."""

import time

import numpy as np
import pandas as pd

import jaxclar
from experiments import paper
from experiments.context import Context
from experiments.data import yale
from experiments.figures.tables import typeset
from experiments.protocols import sweep_faces, sweep_motions

_BASELINE_SAMPLE = 50  # trials of 3, 5 and 8 subjects, unless all are asked for
_COLUMNS = ["method", "group", "problem", "m", "n", "error", "n_iter", "converged"]


def summarise(runs: pd.DataFrame, printed: paper.Cells) -> pd.DataFrame:
    """One row for each cell of the paper's table that has runs."""
    rows = []
    for method, own in runs.groupby("method"):
        own = own.assign(problem=range(len(own)), key=0, error=own["error"] / 100)
        groups = dict(zip(own["problem"], own["group"].astype(str), strict=True))
        found = jaxclar.summary(own, ["error", "median"], groups=groups).numbers[method]
        trials = own["group"].astype(str).value_counts().to_dict() | {"all": len(own)}
        for group in (group for name, group in printed if name == method and group in trials):
            rows.append((method, group, trials[group], *found[group], *printed[method, group]))
    names = ["method", "group", "trials", "mean", "median", "paper_mean", "paper_median"]
    return pd.DataFrame(rows, columns=names).sort_values("method", kind="stable").round(4)


def table1(context: Context) -> None:
    """Table I: the faces."""
    for method in context.methods:
        parts = []
        for size in yale.SIZES:
            sampled = method != "clar" and size in (3, 5, 8) and not context.all_trials
            chosen = context.trials(size, _BASELINE_SAMPLE if sampled else None)
            name = f"table1-{method}-{size}-{len(chosen)}"
            parts.append(sweep_faces(context, name, chosen, method))
        runs = context.update("table1_trials", pd.concat(parts).assign(method=method)[_COLUMNS])
    context.write("table1", summarise(runs, paper.TABLE_1))
    typeset(context.out)


def table2(context: Context) -> None:
    """Table II: the motions. A second, compiled run of each method gives its time."""
    for method in context.methods:
        sweep_motions(context, None, method)
        start = time.perf_counter()
        new = sweep_motions(context, None, method)
        seconds = (time.perf_counter() - start) / len(new)
        runs = context.update("table2_sequences", new.assign(method=method)[_COLUMNS])
        row = dict(method=method, seconds=seconds, paper_seconds=paper.TABLE_2_SECONDS[method])
        context.update("table2_time", pd.DataFrame([row | {"hardware": context.hardware}]))
    context.write("table2", summarise(runs, paper.TABLE_2))
    typeset(context.out)


def spread(context: Context) -> None:
    """CLAR's column of Table II for five keys, in both precisions."""
    rows = []
    for dtype in (np.float64, np.float32):
        runs = sweep_motions(context, None, dtype=dtype, keys=range(5))
        for key, part in runs.groupby("key"):
            means = part.groupby("group")["error"].mean().add_prefix("mean_")
            rows.append({"dtype": dtype.__name__, "key": key, **means})
            rows[-1] |= {"mean_all": part["error"].mean(), "converged": part["converged"].sum()}
    context.write("table2_spread", pd.DataFrame(rows))


def fast_setting(context: Context) -> None:
    """The fast setting against the paper's, trial by trial, on a seeded sample of Table I."""
    rows = []
    for size, most in {2: 163, 3: 120, 5: 60, 8: 20, 10: 3}.items():
        chosen = context.trials(size, most)
        fast = sweep_faces(context, f"fast-{size}", chosen)
        slow = sweep_faces(context, f"slow-{size}", chosen, dtype=np.float64, tol=1e-5)
        change = fast["error"] - slow["error"]
        rows.append(
            {
                "group": size,
                "trials": len(chosen),
                "paper_setting": slow["error"].mean(),
                "fast_setting": fast["error"].mean(),
                "difference": change.mean(),
                "standard_error": change.sem(),
                "paper_setting_iterations": slow["n_iter"].mean(),
                "fast_setting_iterations": fast["n_iter"].mean(),
            }
        )
    context.write("fast_setting", pd.DataFrame(rows))
