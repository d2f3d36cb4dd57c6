"""Where the landmark route costs accuracy."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import jaxclar
from experiments.context import Context
from experiments.data import yale
from experiments.data.synthetic import subspaces
from experiments.protocols import FACE_LAM, FAST_TOL

Case = tuple[str, np.ndarray, np.ndarray, dict[str, Any]]


def synthetic_lam(n: int) -> float:
    """Midway, on a log scale, between the squared singular values of signal and of noise."""
    return 1 / (n * (1 / 60 * 0.04 / 100) ** 0.5)


def _cases(context: Context) -> Iterator[Case]:
    unit = 4 if context.quick else 100
    fro = {"lam": synthetic_lam(100 * unit)}
    unequal = [unit * share for share in (30, 30, 10, 10, 5, 5, 4, 4, 1, 1)]
    yield "equal sizes", *subspaces([10 * unit] * 10), fro
    yield "sizes from 1 % to 30 %", *subspaces(unequal), fro
    for shared in (3, 5):
        yield f"{shared} of 6 dimensions shared", *subspaces([10 * unit] * 10, shared), fro
    robust = {"lam": 0.05 / unit, "norm": "l1", "tol": FAST_TOL}
    yield "5 % gross errors, l1", *subspaces([2 * unit] * 10, corruption=0.05), robust

    faces, everyone = context.faces(), tuple(range(4 if context.quick else yale.SUBJECTS))
    X, truth = yale.trial_matrix(faces, everyone, np.float32), yale.trial_truth(faces, everyone)
    yield "all faces, l1", X, truth, {"lam": FACE_LAM, "norm": "l1", "tol": FAST_TOL}


def approximation(context: Context) -> None:
    """Each case by both routes."""
    rows = []
    for name, X, truth, settings in _cases(context):
        row: dict[str, Any] = {"case": name, "samples": len(truth)}
        for route in ("exact", "landmarks"):
            few = 40 if context.quick else None
            out = jaxclar.cluster(X, len(np.unique(truth)), route=route, landmarks=few, **settings)
            row[f"{route}_error"] = 100 * jaxclar.clustering_error(truth, out.labels)
        rows.append(row | {"landmarks": np.asarray(out.landmarks).size})
    context.write("approximation", pd.DataFrame(rows))
