"""A saved model's subspaces, and new samples against them. Samples are columns."""

from typing import Any

import jax
import numpy as np

from jaxclar._estimator.saved import Saved, UnavailableError, own_precision, require_samples
from jaxclar._recovery import gaps
from jaxclar._recovery.subspaces import Subspaces, nearest_norm, subspaces


def fitted(saved: Saved) -> Subspaces:
    """Return the subspace of each cluster."""
    require_samples(saved, "the subspaces")
    if saved["kernel_function"] is not None:
        raise UnavailableError(
            "under a kernel the clusters are no subspaces of the features, so there is nothing to "
            "transform, score or denoise by; `predict` labels new samples"
        )
    if "subspaces" not in saved:
        X, norm = saved["samples"], nearest_norm(saved["norm"])
        settings = {name: saved[name] for name in ("dimensions", "affine", "observed")}
        with own_precision(saved):
            found = subspaces(X, saved["labels"][: X.shape[1]], norm=norm, **settings)
        saved["subspaces"] = jax.device_get(found._asdict())
    return Subspaces(**saved["subspaces"])


def components(saved: Saved) -> list[np.ndarray]:
    """Return each cluster's basis, as rows."""
    bases, dimensions, _ = fitted(saved)
    return [np.array(B[:, :count].T) for B, count in zip(bases, dimensions, strict=True)]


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
        clean = fitted(saved).denoise(X, nearest_norm(saved["norm"]), observed=observed)
    return np.array(clean, X.dtype)
