"""A saved model's subspaces, and new samples against them. Samples are columns."""

from typing import Any

import jax
import numpy as np

from jaxclar._estimator.saved import Saved, UnavailableError
from jaxclar._subspaces.subspaces import Subspaces, nearest_norm, subspaces
from jaxclar._validation import gaps


def fitted(saved: Saved) -> Subspaces:
    """Return the subspace of each cluster."""
    X, model = saved.require_samples("the subspaces"), saved.model
    if model.kernel is not None:
        raise UnavailableError(
            "under a kernel the clusters are no subspaces of the features, so there is nothing to "
            "transform, score or denoise by; `predict` labels new samples"
        )
    if saved.subspaces is None:
        given: Any = {"dimensions": saved.dimensions, "observed": saved.observed}
        labels, norm = model.labels[: X.shape[1]], nearest_norm(model.norm)
        with saved.own_precision():
            found = subspaces(X, labels, norm=norm, affine=model.affine, **given)
        saved.subspaces = jax.device_get(found)
    return saved.subspaces


def components(saved: Saved) -> list[np.ndarray]:
    """Return each cluster's basis, as rows."""
    bases, dimensions, _ = fitted(saved)
    return [np.array(B[:, :count].T) for B, count in zip(bases, dimensions, strict=True)]


def distances(saved: Saved, X: Any) -> np.ndarray:
    """Return the distance from each sample to each subspace, (k, n)."""
    with saved.own_precision():
        return np.array(fitted(saved).distances(X), X.dtype)


def denoise(saved: Saved, X: Any, observed: np.ndarray | None) -> np.ndarray:
    """Move each sample onto its nearest subspace, by its observed entries if it has gaps."""
    if observed is not None:
        saved.require_samples("filling gaps")
        usual = len(X) if saved.observed is None else saved.observed.sum(axis=0).mean()
        gaps.report_scarce("sample", gaps.scarce(observed, usual))
        if not observed.any():
            return np.zeros_like(X)
    with saved.own_precision():
        clean = fitted(saved).denoise(X, nearest_norm(saved.model.norm), observed=observed)
    return np.array(clean, X.dtype)
