"""Checking which entries were observed, and saying where too few were."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxclar._base import checks
from jaxclar._base.warning import warn

UNMARKED = object()  # in place of `observed`: the gaps are where X is NaN or masked
_SCARCE = 0.15  # of the entries that a sample has on average


def _library(*arrays: Any) -> Any:
    """NumPy where the values can be read, so that nothing compiles."""
    return np if all(map(checks.is_concrete, arrays)) else jnp


def check(X: Any, observed: Any, mask: Any) -> tuple[Any, Any, Any]:
    """The data, which entries of them are real and observed, and the mask of the samples."""
    hidden = np.ma.getmask(X) if np.ma.isMaskedArray(X) else False
    X = checks.matrix("X", X.data if np.ma.isMaskedArray(X) else X)
    used = checks.sample_mask(mask, X.shape[1])
    seen = ~_library(X).isnan(X) if observed is UNMARKED else checks.as_array("observed", observed)
    if seen.shape != X.shape:
        raise ValueError(f"observed must have the shape of X, {X.shape}, got {seen.shape}")
    if seen.dtype != bool and checks.is_concrete(seen) and not np.isin(seen, (0, 1)).all():
        raise ValueError("observed must be boolean: true for a value, false for a gap")
    xp = _library(seen, used)
    seen = xp.asarray(seen).astype(bool) & xp.asarray(used)[None, :]
    seen = seen if np.ndim(hidden) == 0 else seen & ~np.asarray(hidden)
    if checks.is_concrete(seen) and not seen.any():
        raise ValueError("no entry of X is observed")
    checks.entries("X", X, seen, remedy="an observed entry must be finite")
    return X, seen, used


def scarce(observed: Any) -> Any:
    """The samples with too few entries to tell their subspace by."""
    xp = _library(observed)
    counts, features = observed.sum(axis=0), observed.any(axis=1).sum()
    usual = counts.sum() / xp.maximum((counts > 0).sum(), 1)
    return (counts < xp.maximum(2, _SCARCE * usual)) & (counts < xp.maximum(features, 1))


def _some(noun: str, which: np.ndarray) -> str:
    found = np.flatnonzero(which)
    more = f" and {len(found) - 5} more" if len(found) > 5 else ""
    return f"{noun}{'s' * (len(found) > 1)} {', '.join(map(str, found[:5]))}{more}"


def review(observed: Any, mask: Any, features: bool = True, where: str = "") -> None:
    """Warn of samples, and of features, that have too little to be filled from."""
    if not checks.is_concrete(observed):
        return
    mask = np.asarray(mask)
    lacking = {"sample": scarce(observed) & mask, "feature": scarce(observed[:, mask].T) & features}
    for noun, few in lacking.items():
        if few.any():
            warn(
                f"{where}nothing or too little is observed of {_some(noun, few)} (counting from "
                "0), so what is filled in there, or found from it, means little"
            )
