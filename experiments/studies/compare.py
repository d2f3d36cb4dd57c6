"""All the methods on the real sets, untuned; and the method for motion on both kinds of video."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.cluster import KMeans, SpectralClustering
from sklearn.preprocessing import normalize

import jaxclar
from experiments import paper
from experiments.context import Context
from experiments.data import suite
from experiments.data.yale import Lazy
from experiments.protocols import sweep_motions
from jaxclar import baselines

MOST_SAMPLES = 3000
_RIVALS = "ensc", "omp", "lsr", "tsc", "ssc", "lrr", "lrsc", "lsa"  # ORK takes only tracks
METHODS = {
    "CLAR": jaxclar.cluster,
    **{name.upper(): getattr(baselines, name) for name in _RIVALS},
    "spectral": SpectralClustering(affinity="nearest_neighbors"),
    "k-means": KMeans(n_init=10),
}


def compare(context: Context) -> None:
    """Write the table of every method at its defaults, from one call of `sweep`.

    With `--methods` only those run, and the others keep the rows that they had.
    """
    is_all = context.methods == paper.METHODS
    methods = {
        name: one for name, one in METHODS.items() if is_all or name.lower() in context.methods
    }
    names = [name for name in context.suite_names() if suite.SETS[name].size[0] <= MOST_SAMPLES]

    def columns(name: str) -> np.ndarray:
        X = suite.load(context.data, name).X.astype(context.precision or np.float32)
        # LRR's and LRSC's weights suit samples of about unit length, so all methods get those.
        return normalize(X.toarray() if sparse.issparse(X) else X).T

    table: Any = jaxclar.sweep(
        Lazy(columns, names),
        [suite.SETS[name].size[2] for name in names],
        truth=[suite.load(context.data, name).truth for name in names],
        names=names,
        method=methods,
        path=context.progress_folder("compare", [names, [*methods], context.precision]),
        progress=True,
    )
    table = context.update("compare", pd.DataFrame(table).drop(columns=["labels", "message"]))
    table = table.sort_values("method", key=lambda one: one.map([*METHODS].index), kind="stable")
    errors = jaxclar.summary(table, against="CLAR")
    note = f"The samples have unit length, and it ran on {context.hardware}."
    errors = dataclasses.replace(errors, caption=f"{errors.caption} {note}")
    context.write_text("compare.md", f"{errors}\n\n{jaxclar.summary(table, 'seconds')}\n")
    context.write_text("compare.tex", errors.to_latex())
    print(errors)


def perspective(context: Context) -> None:
    """Run ORK on the sequences filmed from a car, beside the defaults, and on Hopkins 155."""
    films = suite.load_drives(context.data)[:: 6 if context.quick else 1]
    street = context.sweep(
        "perspective",
        [film.X.T for film in films],
        [len(np.unique(np.asarray(film.truth))) for film in films],
        observed=[film.observed.T for film in films],
        truth=[film.truth for film in films],
        method={"ORK": baselines.ork, "CLAR": jaxclar.cluster},
    )
    hopkins = sweep_motions(context, "ork", "ork", np.float32).assign(method="ORK, power=6")
    both = pd.concat([street.assign(data="KT3DMoSeg"), hopkins.assign(data="Hopkins 155")])
    context.write("perspective", both.groupby(["data", "method"], as_index=False)["error"].mean())
