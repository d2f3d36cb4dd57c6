"""The published models beside CLAR, each at its defaults."""

from typing import Any

import numpy as np
from scipy import sparse

import jaxclar
from experiments.context import Context
from experiments.data import suite, yale
from jaxclar import models

_NAMES = "latent_lrr", "psd_lrr", "truncated_lrr", "anchor_lrr", "lrssc", "smr", "osc", "bdr", "s3c"
METHODS = {"CLAR": jaxclar.cluster} | {name: getattr(models, name) for name in (*_NAMES, "tsvd")}
_SETS = "yale", "warppie10p", "umist", "cub10_doc2vec"
_EVERY = 10  # of the Hopkins sequences, by name

Problem = tuple[str, Any, np.ndarray]  # the row of the table, X, and the truth


def _problems(context: Context) -> list[Problem]:
    found: list[Problem] = [("Hopkins", one.X, one.truth) for one in context.motions()[::_EVERY]]
    for subjects in context.trials(5, 2):
        X = yale.trial_matrix(context.faces(), subjects)
        found.append(("five faces", X, yale.trial_truth(context.faces(), subjects)))
    for name in _SETS[:1] if context.quick else _SETS:
        data = suite.load(context.data, name)
        found.append(
            (name, (data.X.toarray() if sparse.issparse(data.X) else data.X).T, data.truth)
        )
    return found


def compare_models(context: Context) -> None:
    """Write each model's mean error and seconds on each kind of data.

    The samples are shuffled, since two of the models would gain from their being sorted by class.
    The two views for `tsvd` are the even and the odd features.
    """
    rows, problems, truth = [], [], []
    for row, X, labels in _problems(context):
        order = np.random.default_rng(0).permutation(len(labels))
        X = X[:, order].astype(context.precision or np.float32)
        rows.append(row)
        problems.append([X[0::2], X[1::2]])
        truth.append(np.asarray(labels)[order])
    counts = [len(np.unique(labels)) for labels in truth]
    runs = context.sweep("models", problems, counts, truth=truth, method=METHODS)
    runs["error"] /= 100
    table = jaxclar.summary(runs, ["error", "seconds"], groups=dict(enumerate(rows)))
    context.write("models", table.numbers.rename_axis(["data", "score"]).reset_index())
