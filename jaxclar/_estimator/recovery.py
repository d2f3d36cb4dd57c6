"""A saved model's subspaces, and new samples against them. Samples are columns."""

from typing import Any

import jax
import numpy as np

from jaxclar._estimator.saved import Saved, own_precision, require_samples
from jaxclar._recovery import gaps
from jaxclar._recovery.subspaces import Subspaces, subspaces


def _norm(saved: Saved) -> str:
    return "fro" if callable(saved["norm"]) else saved["norm"]


def fitted(saved: Saved) -> Subspaces:
    """Return the subspace of each cluster."""
    require_samples(saved, "the subspaces")
    if "subspaces" not in saved:
        X, names = saved["samples"], ("dimensions", "affine", "observed")
        settings = {name: saved[name] for name in names}
        with own_precision(saved):
            found = subspaces(X, saved["labels"][: X.shape[1]], norm=_norm(saved), **settings)
        saved["subspaces"] = jax.device_get(found._asdict())
    return Subspaces(**saved["subspaces"])


def components(saved: Saved) -> list[np.ndarray]:
    """Return each cluster's basis, as rows."""
    found = fitted(saved)
    return [
        np.array(B[:, :count].T) for B, count in zip(found.bases, found.dimensions, strict=True)
    ]


def distances(saved: Saved, X: Any) -> np.ndarray:
    """Return the distance from each sample to each subspace, (k, n)."""
    with own_precision(saved):
        return np.array(fitted(saved).distances(X), X.dtype)


def denoise(saved: Saved, X: Any, observed: np.ndarray | None) -> np.ndarray:
    """Move each sample onto its nearest subspace, by its observed entries if it has gaps."""
    if observed is not None:
        require_samples(saved, "filling gaps")
        usual = len(X) if saved["observed"] is None else saved["observed"].sum(axis=0).mean()
        gaps.report_scarce("sample", gaps.scarce(observed, usual))
        if not observed.any():
            return np.zeros_like(X)
    with own_precision(saved):
        return np.array(fitted(saved).denoise(X, _norm(saved), observed=observed), X.dtype)
