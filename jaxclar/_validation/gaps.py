"""Checking which entries were observed, and saying where too few were."""

from typing import Any

import numpy as np

from jaxclar._validation import checks
from jaxclar._validation.warning import listing, plural, warn

UNMARKED = object()  # in place of `observed`: the gaps are where X is NaN or masked
_SCARCE = 0.15  # of the entries that a sample has on average
_POOR = 0.7  # of the error that the features' means have


def check(X: Any, observed: Any, mask: Any) -> tuple[Any, Any, Any]:
    """Return the data, which entries of them are real and observed, and the mask of the samples."""
    hidden = np.ma.getmask(X) if np.ma.isMaskedArray(X) else False
    X = checks.matrix("X", X.data if np.ma.isMaskedArray(X) else X)
    used = checks.sample_mask(mask, X.shape[1])
    seen = ~checks.library(X).isnan(X) if observed is UNMARKED else observed
    seen = checks.as_array("observed", seen)
    if seen.shape != X.shape:
        raise ValueError(f"observed must have the shape of X, {X.shape}, got {seen.shape}")
    if seen.dtype != bool and checks.is_concrete(seen) and not np.isin(seen, (0, 1)).all():
        raise ValueError("observed must be boolean: true for a value, false for a gap")
    xp = checks.library(seen, used)
    seen = xp.asarray(seen).astype(bool) & xp.asarray(used)[None, :]
    seen = seen if np.ndim(hidden) == 0 else seen & ~np.asarray(hidden)
    if checks.is_concrete(seen) and not seen.any():
        raise ValueError("no entry of X is observed")
    checks.entries("X", X, seen, remedy="an observed entry must be finite")
    return X, seen, used


def scarce(observed: Any, usual: float | None = None) -> Any:
    """Return the samples that have far fewer entries than is `usual`."""
    xp = checks.library(observed)
    counts, features = observed.sum(axis=0), observed.any(axis=1).sum()
    if usual is None:
        usual = counts.sum() / xp.maximum((counts > 0).sum(), 1)
    else:  # new samples, of which there may be just one
        features = len(observed)
    return (counts < xp.maximum(2, _SCARCE * usual)) & (counts < xp.maximum(features, 1))


def without_scarce(filled: Any, observed: Any) -> Any:
    """Return the data to cluster, in which a sample that has too little is zero."""
    return checks.library(filled, observed).where(scarce(observed)[None, :], 0, filled)


def largest_cluster(labels: Any) -> int:
    """Return how many samples a cluster has at most; all of them, if the labels are traced."""
    if not checks.is_concrete(labels):
        return len(labels)
    return int(np.bincount(np.asarray(labels) + 1)[1:].max(initial=1))


def report_scarce(noun: str, few: Any, where: str = "") -> None:
    """Warn of samples or features that have too little to be filled from."""
    if len(found := np.flatnonzero(few)):
        some = f"{plural(noun, len(found))} {listing(found, 5)} (counting from 0)"
        doubt = "what is filled in there, or found from it, means little"
        warn(f"{where}nothing or too little is observed of {some}, so {doubt}")


def review(observed: Any, mask: Any, where: str = "") -> None:
    """Warn of patterns of gaps that no fill can be trusted with."""
    if not checks.is_concrete(observed):
        return
    mask, observed = np.asarray(mask), np.asarray(observed)
    report_scarce("sample", scarce(observed) & mask, where)
    observed = observed[:, mask]
    report_scarce("feature", scarce(observed.T), where)
    step = len(observed) // 256 + 1
    some = observed[::step, :: observed.shape[1] // 4096 + 1].astype(np.float32)
    by_chance = np.outer(some.sum(axis=1), some.mean(axis=1))
    apart = (by_chance >= 12) & (np.einsum("in,jn->ij", some, some) < by_chance / 20)
    if apart.mean() > 1 / 20:  # a few such pairs, as at the two ends of tracks, do no harm
        i, j = step * np.argwhere(apart)[0]
        warn(
            f"{where}the gaps come in blocks: features {i} and {j} (counting from 0), among "
            "others, are hardly ever observed together, so the clusters may follow which features "
            "a sample has; use the features that all the samples share"
        )


def review_fill(error: Any, where: str = "") -> None:
    """Warn of a fill that is little better than the features' means."""
    if checks.is_concrete(error) and error > _POOR:
        warn(
            f"{where}on observed entries that were held out, the fill has {float(error):.2f} times "
            "the error of the features' means, so it is little better than those"
        )


def review_marker(values: np.ndarray, marker: float) -> None:
    """Warn of a value that recurs and is nearly the marker, when nothing is the marker itself."""
    near = values[np.abs(values - float(marker)) < abs(marker) / 100] if np.isfinite(marker) else []
    found, counts = np.unique(near, return_counts=True)
    if len(found) and counts.max() >= max(2, len(near) / 2):
        warn(
            f"no entry is the marker {marker}, but {counts.max()} are {found[counts.argmax()]}; "
            "if those are the gaps, pass that value"
        )
