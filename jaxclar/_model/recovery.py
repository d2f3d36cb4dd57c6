"""A saved model's subspaces, and its way to fill the gaps of new samples. Samples are columns."""

import jax
import numpy as np

from jaxclar._base import padding
from jaxclar._model.saved import Saved, own_precision, require_samples
from jaxclar._recovery import gaps
from jaxclar._recovery.completion import Filler, fill_new, make_filler
from jaxclar._recovery.subspaces import Subspaces, subspaces


def _norm(saved: Saved) -> str:
    return "fro" if callable(saved["norm"]) else saved["norm"]


def fitted(saved: Saved) -> Subspaces:
    """The subspace of each cluster."""
    require_samples(saved, "the subspaces")
    if "subspaces" not in saved:
        X, settings = saved["samples"], {name: saved[name] for name in ("dimensions", "affine")}
        with own_precision(saved):
            found = subspaces(X, saved["labels"][: X.shape[1]], norm=_norm(saved), **settings)
        saved["subspaces"] = jax.device_get(found._asdict())
    return Subspaces(**saved["subspaces"])


def components(saved: Saved) -> list[np.ndarray]:
    """Each cluster's basis, as rows."""
    bases, counts, _ = fitted(saved)
    return [np.array(basis[:, :count].T) for basis, count in zip(bases, counts, strict=True)]


def distances(saved: Saved, X: np.ndarray) -> np.ndarray:
    """(k, n)."""
    with own_precision(saved):
        return np.array(fitted(saved).distances(X), X.dtype)


def denoise(saved: Saved, X: np.ndarray) -> np.ndarray:
    """(m, n)."""
    with own_precision(saved):
        return np.array(fitted(saved).denoise(X, _norm(saved)), X.dtype)


def fill(saved: Saved, X: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """X with its gaps filled from the fitted samples."""
    require_samples(saved, "filling gaps")
    gaps.review(observed, np.ones(X.shape[1], bool), features=False)
    shape = len(X), padding.rung(X.shape[1], padding.COARSE.samples)
    with own_precision(saved):
        if "filler" not in saved:
            saved["filler"] = jax.device_get(make_filler(saved["samples"])._asdict())
        values = padding.pad(np.where(observed, X, 0).astype(saved["samples"].dtype), shape)
        filled = fill_new(Filler(**saved["filler"]), values, padding.pad(observed, shape))
    return np.where(observed, X, np.asarray(filled, X.dtype)[:, : X.shape[1]])
