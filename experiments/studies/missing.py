"""Clustering with missing entries, beside two other ways to fill them."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.impute import KNNImputer, SimpleImputer

import jaxclar
from experiments.context import Context
from experiments.data import suite, yale
from experiments.data.hopkins import Motion
from experiments.figures.curves import redraw

Problem = tuple[np.ndarray, np.ndarray]  # X with NaN in its gaps, and the truth
_SHARES = (0, 0.15, 0.3, 0.45, 0.6, 0.75)
_OTHERS: dict[str, Callable[[], Any]] = {"means": SimpleImputer, "KNNImputer": KNNImputer}


def _tracks(motions: list[Motion], share: float, at_one_end: bool = False) -> Iterator[Problem]:
    """Lose points at random, or from each track up to that share of its frames at one end."""
    rng = np.random.default_rng(0)
    for motion in motions:
        frames, n = len(motion.X) // 2, motion.X.shape[1]
        lost = rng.random((frames, n)) < share
        if at_one_end:
            lost = np.arange(frames)[:, None] < np.round(rng.uniform(0, share, n) * frames)
            lost = np.where(rng.random(n) < 0.5, lost, lost[::-1])
        lost = np.vstack([np.repeat(lost, 2, axis=0), np.zeros(n, bool)])
        yield np.where(lost, np.nan, motion.X), motion.truth


def _faces(context: Context, share: float, most: int | None = None) -> Iterator[Problem]:
    rng, faces = np.random.default_rng(0), context.faces()
    for subjects in context.trials(10, most):
        X = yale.trial_matrix(faces, subjects, np.float32)
        yield np.where(rng.random(X.shape) < share, np.nan, X), yale.trial_truth(faces, subjects)


def _compare(problems: Iterator[Problem]) -> dict[str, float]:
    """The mean error in percent, with the defaults, after each way of filling."""
    rows = []
    for X, truth in problems:
        k = len(np.unique(truth))
        with warnings.catch_warnings(action="ignore", category=jaxclar.DataWarning):
            found = {"jaxclar": jaxclar.cluster(X, k, observed=~np.isnan(X))}
            for name, imputer in _OTHERS.items():
                found[name] = jaxclar.cluster(imputer().fit_transform(X.T).T, k)
        rows.append(
            {n: 100 * jaxclar.clustering_error(truth, one.labels) for n, one in found.items()}
        )
    return {"problems": len(rows), **pd.DataFrame(rows).mean()}


def missing(context: Context) -> None:
    """Four cases in full; and curves on every fifth Hopkins sequence and one face trial."""
    motions, drives = context.motions(), suite.load_drives(context.data)[-2 * context.quick :]
    cases = {
        "Hopkins 155, 30 % of the points lost at random": _tracks(motions, 0.3),
        "Hopkins 155, each track losing 0 to 40 % at one end": _tracks(motions, 0.4, True),
        "10 faces, 60 % of the pixels lost": _faces(context, 0.6),
        "KT3DMoSeg, real gaps": ((one.X.T, one.truth) for one in drives),
    }
    context.write(
        "missing", pd.DataFrame({"case": name, **_compare(p)} for name, p in cases.items())
    )
    rows = [
        {"data": data, "lost": 100 * share, **_compare(problems)}
        for share in _SHARES[:: 4 if context.quick else 1]
        for data, problems in (
            ("Hopkins 155, every fifth sequence", _tracks(motions[::5], share)),
            ("10 faces, one trial", _faces(context, share, 1)),
        )
    ]
    context.write("missing_curve", pd.DataFrame(rows))
    redraw(context.out, "missing_curve")
