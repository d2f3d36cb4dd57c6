"""Warnings about data that can be clustered, but probably not as the caller hopes."""

from typing import Any

import numpy as np

from jaxclar._base import checks
from jaxclar._base.warning import warn
from jaxclar._stages.plan import Plan

_CROWD = 10  # this many copies of one sample deserve a word
_CRAMPED = 4  # dimensions


def review(X: Any, mask: Any, k: int | None, plan: Plan) -> int:
    """Warn of what is odd in concrete data, and count the distinct samples that are not zero."""
    X, (kept,) = np.asarray(X), np.nonzero(np.asarray(mask))
    (m, _), n = X.shape, len(kept)
    # Equal samples have equal sums, and others almost never; so only matches need a second look.
    weights = np.random.default_rng(0).uniform(1, 2, m).astype(X.dtype)
    with np.errstate(all="ignore"):  # padding may hold anything
        sums = np.einsum("i,ij->j", weights, X)[kept] + plan.affine  # with the constant row
    blank = kept[sums == 0]
    zeros = int(np.sum(~X[:, blank].any(axis=0)))
    if zeros == n:
        warn("X is zero everywhere, so the labels mean nothing")
        return 0
    if zeros:
        warn(
            f"{zeros} of the {n} samples are zero, such as sample {blank[0]}. They lie in every "
            "subspace, so their labels mean nothing"
        )
    values, counts = np.unique(sums[sums != 0], return_counts=True)
    if len(counts) and counts.max() >= _CROWD:
        crowd = kept[sums == values[counts.argmax()]][:10_000]
        sample = X[:, crowd[0]]
        copies = int((X[:, crowd] == sample[:, None]).all(axis=0).sum())
        if copies >= _CROWD and m > 2 and (sample == sample[0]).all():
            warn(
                f"sample {crowd[0]} is {sample[0]:g} in every feature, and occurs {copies} times. "
                "If that stands for missing data, leave those samples out"
            )
        elif copies >= max(_CROWD, n / 10) and not plan.choose_lam:
            warn(
                f"sample {crowd[0]} occurs {copies} times. With a given lam its copies may claim "
                "a cluster; lam='auto' counts them once"
            )
    distinct = len(values)
    if k is not None and distinct < k:
        distinct = int(np.sum(np.unique(X[:, kept], axis=1).any(axis=0) | plan.affine))
        if distinct < k:
            warn(f"there are only {distinct} distinct samples, too few for {k} clusters")
    return distinct


def review_count(k: Any, cut_short: Any) -> None:
    """Warn of an estimate of k that its bound may have cut short."""
    if checks.is_concrete(cut_short) and cut_short:
        warn(
            f"k='auto' found {k} clusters, but there may be more than it may look for; raise max_k"
        )


def review_room(X: Any, labels: Any, affine: bool) -> None:
    """Warn where the clusters are more than lines, in a space too small to hold them apart."""
    if not checks.is_concrete(labels):
        return
    (real,) = np.nonzero(np.asarray(labels) >= 0)
    some = real[:: len(real) // 500 + 1]
    Y, found = np.asarray(X)[:, some].astype(float), np.asarray(labels)[some]
    Y = np.pad(Y, ((0, int(affine)), (0, 0)), constant_values=1)
    if len(Y) > 2 * _CRAMPED:  # a few random sums of the features show a low rank as well
        Y = np.einsum("ij,jk->ik", np.random.default_rng(0).normal(size=(2 * _CRAMPED, len(Y))), Y)
    if len(some) < _CROWD or not Y.any():
        return
    rank, clusters = np.linalg.matrix_rank(Y, rtol=1e-5), np.unique(found)
    if not 2 < rank <= min(_CRAMPED, 2 * len(clusters) - 1):
        return
    along = sum(np.linalg.norm(Y[:, found == cluster], 2) ** 2 for cluster in clusters)
    if along < 0.95 * np.sum(Y * Y):
        warn(
            f"the samples span only {rank - affine} dimensions, so {len(clusters)} subspaces that "
            f"are more than {'points' if affine else 'lines'} must cross. CLAR cannot tell such "
            "subspaces apart reliably"
        )
