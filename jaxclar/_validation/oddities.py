"""Warnings about data that can be clustered, but probably not as the caller hopes.

The library and the command both warn from here. Only a few numbers a sample, or a few samples, are
brought to the host.
"""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxclar._arrays.columns import is_sparse, largest_entries
from jaxclar._validation import checks
from jaxclar._validation.warning import DataWarning, listing, plural, warn

_CROWD = 10  # this many copies of one sample deserve a word
_CRAMPED = 4  # dimensions
_NEARLY_ALL = 0.98  # of the energy
_APART = 50  # the ratio of energies between a few huge features and the rest
_OFFSET = 1e-4  # the share of the energy that is left beside a large common offset
_LOOKED_AT = 2**19  # entries
_feature_names: contextvars.ContextVar[Any] = contextvars.ContextVar("names", default=None)
is_reviewed = contextvars.ContextVar("is_reviewed", default=True)


@contextlib.contextmanager
def naming(features: Sequence[str] | None) -> Iterator[None]:
    """Return a context in which the warnings call the features by these names."""
    token = _feature_names.set(None if features is None else list(features))
    try:
        yield
    finally:
        _feature_names.reset(token)


@contextlib.contextmanager
def overlooked() -> Iterator[None]:
    """Return a context in which the data are not reviewed, as in a batch."""
    token = is_reviewed.set(False)
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            yield
    finally:
        is_reviewed.reset(token)


def among(used: np.ndarray | None) -> contextlib.AbstractContextManager[None]:
    """Return a context in which the data have only these features, under the names they had."""
    names = _feature_names.get()
    if used is not None:
        names = [names[j] if names else str(j) for j in np.flatnonzero(used)]
    return naming(names)


def _columns(X: Any, index: np.ndarray) -> np.ndarray:
    if is_sparse(X):
        return X[:, index].toarray()
    return np.asarray(checks.library(X).asarray(X)[:, index])


def _some_samples(X: Any, kept: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return evenly spread columns, scaled to entries of at most 1, and their indices."""
    index = kept[:: len(kept) // max(min(most, _LOOKED_AT // X.shape[0]), 64) + 1]
    Y = _columns(X, index).astype(float)
    return Y / max(np.nanmax(np.abs(Y), initial=0), 1e-300), index


def dominant_feature(X: Any, names: Sequence[str] | None = None) -> str | None:
    """Return a message if one feature, or a few, drown the others, as a date does."""
    energy = np.nansum(_some_samples(X, np.arange(X.shape[1]), 2000)[0] ** 2, axis=1)
    order = np.argsort(-energy, kind="stable")[: np.count_nonzero(energy)]
    held = np.cumsum(energy[order]) / max(energy.sum(), 1e-300)
    apart = energy[order[:-1]] > _APART * energy[order[1:]]
    few = np.flatnonzero((apart | (np.arange(len(apart)) == 0)) & (held[:-1] > _NEARLY_ALL))
    if len(order) < 3 or not len(few) or few[0] >= max(len(order) // 3, 1):
        return None
    top = sorted(order[: few[0] + 1].tolist())
    listed = listing((repr(names[i]) if names else i for i in top), 5)
    noun = plural("column" if names else "feature", len(top))
    subject = f"{noun} {listed}" if names else f"{noun} {listed} (counting from 0)"
    verb, them = ("holds", "that feature") if len(top) == 1 else ("hold", "those features")
    return (
        f"{subject} {verb} {100 * held[few[0]]:.4g} % of the energy, so the others hardly count; "
        f"rescale or leave out {them}"
    )


def review_scale(X: Any, mask: Any) -> None:
    """Warn of a huge feature, or of a large common offset, which a given lam leaves as they are."""
    kept = np.flatnonzero(np.asarray(mask))
    Y = _some_samples(X, kept, 2000)[0]
    energy, spread = np.sum(Y**2), np.sum((Y - Y.mean(axis=1, keepdims=True)) ** 2)
    if message := dominant_feature(Y, _feature_names.get()):
        warn(f"{message}, or use lam='auto'")
    elif len(kept) >= _CROWD and 0 < spread < _OFFSET * energy:
        warn(
            f"the samples share an offset that is {np.sqrt(energy / spread):.3g} times their "
            "spread, so all of them point the same way; subtract it, or use lam='auto'"
        )


def review_frame(X: Any) -> None:
    """Warn of a data frame that seems to have its samples as rows."""
    names = getattr(X, "columns", None)
    if names is None or not (len(X) > len(names) or all(isinstance(n, str) for n in names)):
        return
    if not (len(X) < len(names) and all(isinstance(n, str) for n in getattr(X, "index", [0]))):
        warn(
            f"X is a data frame, and its {len(names)} columns are taken as the samples. If its "
            "rows are the samples, pass X.T, or use jaxclar.CLAR; if not, pass X.to_numpy()"
        )


def _sums(X: Any) -> np.ndarray:
    """Return weighted sums, which are equal for equal samples, and for others almost never."""
    weights = np.random.default_rng(0).uniform(1, 2, X.shape[0]).astype(X.dtype)
    if is_sparse(X):
        return X.T @ weights
    xp = checks.library(X)
    with np.errstate(all="ignore"):  # padding may hold anything
        return np.asarray(xp.einsum("i,ij->j", weights, xp.asarray(X)))


def _review_crowd(X: Any, kept: np.ndarray, sums: np.ndarray, counts_once: bool) -> None:
    values, counts = np.unique(sums[sums != 0], return_counts=True)
    if not len(counts) or counts.max() < _CROWD:
        return
    crowd = kept[sums == values[counts.argmax()]]
    same = _columns(X, crowd[: max(_LOOKED_AT // X.shape[0], _CROWD)])
    sample = same[:, 0]
    copies = round(len(crowd) * (same == sample[:, None]).all(axis=0).mean())
    if copies >= _CROWD and len(sample) > 2 and (sample == sample[0]).all():
        warn(
            f"sample {crowd[0]} is {sample[0]:g} in every feature, and occurs {copies} times. "
            "If that stands for missing data, leave those samples out"
        )
    elif copies >= max(_CROWD, len(kept) / 10) and not counts_once:
        warn(
            f"sample {crowd[0]} occurs {copies} times. With a given lam its copies may claim "
            "a cluster; lam='auto' counts them once"
        )


def review_zeros(X: Any, mask: Any = True) -> None:
    """Warn of samples that are zero, where angles give the labels."""
    is_zero = np.asarray(largest_entries(X) == 0) & np.asarray(mask)
    n = np.count_nonzero(np.broadcast_to(mask, is_zero.shape))
    if is_zero.sum() == n:
        warn("X is zero everywhere, so the labels mean nothing")
    elif is_zero.any():
        warn(
            f"{is_zero.sum()} of the {n} samples are zero, such as sample {is_zero.argmax()}. They "
            "lie in every subspace, so their labels mean nothing"
        )


def review_copies(X: Any, mask: Any, k: int | None, counts_once: bool) -> int:
    """Warn of too many copies in concrete data. Returns a lower bound on the distinct samples."""
    kept = np.flatnonzero(np.asarray(mask))
    sums = _sums(X)[kept]
    _review_crowd(X, kept, sums, counts_once)
    distinct = len(np.unique(sums))
    if distinct < min(k or 64, len(kept)) and X.shape[0] * len(kept) <= 128 * _LOOKED_AT:
        # Distinct samples can have the same sum, so count them exactly.
        distinct = np.unique(_columns(X, kept), axis=1).shape[1]
    if k is not None and distinct < k and sums.any():
        warn(f"there are only {distinct} distinct samples, too few for {k} clusters")
    return distinct


def report_copies(found: int, asked: int) -> None:
    """Warn that the search for near-copies left too few samples."""
    warn(
        f"only {found} of the {asked} clusters were found, since all the samples are copies of "
        f"{found}, or nearly so; look for an offset or a feature that dwarfs their differences"
    )


def review_count(k: Any, cut_short: Any) -> None:
    """Warn of an estimate of k that its bound may have cut short."""
    if checks.is_concrete(cut_short) and cut_short:
        doubt = "there may be more than it may look for"
        warn(f"k='auto' found {k} clusters, but {doubt}; raise max_k")


def review_dimension(X: Any, labels: Any, affine: bool) -> None:
    """Warn where the clusters are more than lines, in a space too small to hold them apart."""
    real = np.flatnonzero(np.asarray(labels) >= 0)
    if len(real) < _CROWD:
        return
    few = _columns(X, real[:: len(real) // _CROWD][:_CROWD]).astype(float)
    if np.linalg.matrix_rank(few - affine * few[:, :1], rtol=1e-4) > _CRAMPED:
        return
    Y, some = _some_samples(X, real, 500)
    found = np.asarray(labels)[some]
    if affine:
        Y = Y - Y.mean(axis=1, keepdims=True)
        Y = np.pad(Y, ((0, 1), (0, 0)), constant_values=np.sqrt(np.sum(Y * Y) / len(some)))
    if not Y.any():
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
