"""A clustering as a versioned dictionary of NumPy arrays, which is what the estimator keeps.

What only `predict` and the like need is worked out when first asked for, and then kept in it.
Up to release 0.3 the arrays over samples and features were padded. docs/formats.md has the rest.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxclar import penalties
from jaxclar._arrays.columns import is_sparse
from jaxclar._arrays.factors import Spectrum
from jaxclar._consensus.choice import BY_DISTANCE, BY_KERNEL
from jaxclar._estimator.archive import too_new
from jaxclar._graph.affinity import PAPERS, factor_affinity, of_kind
from jaxclar._graph.neighbours import thinned_graph
from jaxclar._pipeline import pipeline
from jaxclar._pipeline.result import Clustering, require_square
from jaxclar._pipeline.settings import Settings
from jaxclar._runtime import host

VERSION = 5
Saved = dict[str, Any]


def save(result: Clustering, X: Any, observed: np.ndarray | None, dimensions: Any) -> Saved:
    """Return what labels new samples and builds the matrices, for the X that was clustered."""
    fitted, settings, extension = result._fitted, result._settings, result._extension
    samples, (solved, in_graph) = fitted.samples, result._representation()
    basis = samples.basis if solved.is_factored else None
    used = result._used_features
    arrays = {
        "kernel_map": samples.kernel_map and samples.kernel_map._asdict(),
        "used_features": None if used is None else np.flatnonzero(used),
        "by_kernel": fitted.geometry == BY_KERNEL,
        "by_distance": fitted.geometry == BY_DISTANCE,
        "weights": samples.lift.weights,
        "centre": samples.lift.centre,
        "height": samples.lift.height,
        "neighbours": fitted.neighbours,
        "K": solved.K._asdict(),
        "Z": solved.Z._replace(V=None)._asdict() if solved.is_factored else solved.Z,
        "in_graph": in_graph,
        "confidence": result._confidence,
        # The rest is for the samples that got a graph.
        "labels": fitted.labels,
        "voting": samples.active,
        "lengths": samples.lengths,
        "lam": solved.numbers.lam,
        "linear": basis and (basis.U, basis.s, solved.K.values),
        "levels": fitted.estimate
        and np.stack(
            [pipeline.level_labels(fitted, k) for k in range(len(fitted.estimate.levels.scores))]
        ),
        "landmarks": result.landmarks,
        "closest": extension and extension.closest,
    }
    saved: Saved = jax.device_get(arrays)
    kept = slice(None) if result.landmarks is None else saved["landmarks"]
    return saved | {
        "version": VERSION,
        "features": samples.X.shape[0] - settings.affine,
        "norm": solved.numbers.model.norm,
        "kernel_function": settings.kernel,
        "names": result.names,
        "reading": None,  # how the command read the file
        "phi": settings.phi,
        "affinity": settings.affinity,
        "affine": settings.affine,
        "unit": settings.choose_lam,
        "max_k": int(result.k),
        "dimensions": dimensions,
        "kernel": None if settings.choose_lam else 0,  # None is chosen by the first `predict`
        "rooted": False,  # and so is this
        "samples": X.tocsc()[:, kept] if is_sparse(X) else np.array(X[:, kept]),
        "observed": None if observed is None else observed[:, kept].copy(),
    }


def migrate(saved: Saved) -> Saved:
    """Return a model of any format in the present one. Format 1 kept no samples or labels."""
    if saved["version"] > VERSION:
        raise too_new("this model", saved["version"], VERSION)
    newer: Saved = dict.fromkeys(("centre", "levels", "observed", "names", "reading"))
    newer |= dict.fromkeys(("kernel_map", "kernel_function", "used_features"))
    newer |= {"in_graph": saved["K"]["mask"], "kernel": 0, "rooted": False, "by_kernel": False}
    newer |= {"affinity": PAPERS, "by_distance": False, "weights": None}
    return newer | saved | {"version": VERSION, "norm": penalties._convert("norm", saved["norm"])}


class UnavailableError(AttributeError, ValueError):
    """What was asked for needs more than an earlier release kept, or has no meaning."""


def require_samples(saved: Saved, what: str) -> None:
    """Refuse a model of format 1."""
    if "samples" not in saved:
        fault = f"this model was saved by jaxclar 0.1, which kept too little for {what}"
        raise UnavailableError(f"{fault}; it needs a new fit")


@contextlib.contextmanager
def own_precision(saved: Saved) -> Iterator[None]:
    """Compute in the model's own precision."""
    is_wide = saved["height"].dtype == host.widest_float() == np.float64
    with jax.enable_x64(is_wide), host.numpy_settings():
        yield


def labels_at(saved: Saved, k: int, n: int) -> np.ndarray:
    """Return the labels of the n fitted samples at a level that k="auto" tried."""
    level = saved["levels"][k]
    if saved["landmarks"] is None:
        return level[:n]
    labels = level[saved["closest"]]
    labels[saved["landmarks"]] = level
    return labels


def confidence(saved: Saved) -> np.ndarray:
    """Return the confidence of each fitted sample."""
    require_samples(saved, "the confidence")
    if saved["confidence"] is None:
        K, labels = Spectrum(**saved["K"]), saved["labels"]
        settings = Settings(phi=saved["phi"], max_k=int(labels.max()) + 1)
        with own_precision(saved):
            saved["confidence"] = pipeline.confidence(K, labels, labels.max() + 1, settings)[K.mask]
    return saved["confidence"]


def _unpadded(saved: Saved, matrix: np.ndarray) -> np.ndarray:
    return matrix[np.ix_(saved["K"]["mask"], saved["K"]["mask"])]


def affinity(saved: Saved) -> np.ndarray:
    """Return the affinity W."""
    require_square("the affinity", saved["K"]["V"], 4)
    with own_precision(saved):
        if saved["affinity"] != PAPERS:
            return np.asarray(of_kind(representation(saved), saved["affinity"], saved["phi"]))
        K = Spectrum(**saved["K"] | {"mask": saved["in_graph"]})
        if saved["neighbours"]:
            return _unpadded(saved, thinned_graph(K, saved["neighbours"], saved["phi"]).toarray())
        return _unpadded(saved, factor_affinity(K, saved["phi"]))


def representation(saved: Saved) -> np.ndarray:
    """Return Z. If it is held as a factor, it shares the V of K."""
    require_square("Z", saved["K"]["V"], 3)
    Z, V = saved["Z"], saved["K"]["V"]
    return _unpadded(saved, Spectrum(**Z | {"V": V}).matrix() if isinstance(Z, dict) else Z)
