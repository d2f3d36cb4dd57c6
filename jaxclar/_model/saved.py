"""A clustering as a versioned dictionary of NumPy arrays, which is what the estimator keeps.

What only `predict` and the like need is worked out when first asked for, and then kept in it.
Arrays over the samples include the padding of the fit. docs/formats.md lists the versions.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxclar._base import checks
from jaxclar._base.factors import Spectrum
from jaxclar._clustering import pipeline
from jaxclar._clustering.result import Clustering, affinity_matrix, require_square, z_matrix
from jaxclar._graph.neighbours import Style
from jaxclar._runtime import host

VERSION = 3
Saved = dict[str, Any]


def save(result: Clustering, X: Any, observed: np.ndarray | None, dimensions: Any) -> Saved:
    """What is needed to label new samples and to build the matrices; X is what was clustered."""
    fitted, settings, beyond = result._fitted, result._settings, result._beyond
    samples, (solved, in_graph) = fitted.samples, result._representation()
    basis = samples.basis if settings.options.is_diagonal else None
    arrays = {
        "centre": samples.lift.centre,
        "height": samples.lift.height,
        "neighbours": fitted.style.neighbours,
        "K": solved.K._asdict(),
        "Z": solved.Z._replace(V=None)._asdict() if isinstance(solved.Z, Spectrum) else solved.Z,  # type: ignore[arg-type]
        "in_graph": in_graph,
        "confidence": result._confidence,
        # The rest is for the samples that got a graph.
        "labels": fitted.labels,
        "voting": samples.active,
        "lengths": samples.lengths,
        "lam": solved.numbers.lam,
        "linear": basis and (basis.U, basis.s, solved.K.values),
        "levels": fitted.count and pipeline.all_levels(fitted),
        "landmarks": result.landmarks,
        "closest": beyond and beyond.closest,
    }
    saved: Saved = jax.device_get(arrays)
    kept = slice(None) if result.landmarks is None else saved["landmarks"]
    return saved | {
        "version": VERSION,
        "features": samples.X.shape[0] - settings.affine,
        "norm": settings.options.norm,
        "phi": settings.phi,
        "affine": settings.affine,
        "unit": settings.choose_lam,
        "max_k": settings.max_k,
        "dimensions": dimensions,
        "kernel": None if settings.choose_lam else 0,  # None is chosen by the first `predict`
        "rooted": False,  # and so is this
        "samples": X.tocsc()[:, kept] if checks.is_sparse(X) else X[:, kept].copy("K"),
        "observed": None if observed is None else observed[:, kept].copy(),
    }


def migrate(saved: Saved) -> Saved:
    """A model of any earlier format in the present one. Format 1 kept no samples or labels."""
    if saved["version"] > VERSION:
        raise ValueError(
            f"this model has format {saved['version']}, and this jaxclar reads up to {VERSION}; "
            "upgrade jaxclar"
        )
    newer = dict.fromkeys(("centre", "levels", "observed"))
    newer |= {"in_graph": saved["K"]["mask"], "kernel": 0, "rooted": False}
    return newer | saved | {"version": VERSION}


class OldModelError(AttributeError, ValueError):
    """What was asked for needs more than an earlier release kept."""


def require_samples(saved: Saved, what: str) -> None:
    """Refuse a model of format 1."""
    if "samples" not in saved:
        raise OldModelError(
            f"this model was saved by jaxclar 0.1, which kept too little for {what}; "
            "it needs a new fit"
        )


def own_precision(saved: Saved) -> Any:
    """A context in which JAX has the model's precision."""
    return jax.enable_x64(saved["height"].dtype == np.float64)


def labels_at(saved: Saved, k: int, n: int) -> np.ndarray:
    """Those of the n fitted samples at a level that k="auto" tried."""
    level = saved["levels"][k]
    if saved["landmarks"] is None:
        return level[:n]
    labels = level[saved["closest"]]
    labels[saved["landmarks"]] = level
    return labels


def confidence(saved: Saved) -> np.ndarray:
    """That of each fitted sample."""
    require_samples(saved, "the confidence")
    if saved["confidence"] is None:
        K, labels = Spectrum(**saved["K"]), saved["labels"]
        with own_precision(saved), host.one_blas_thread():
            sure = pipeline.confidence_of(K, labels, labels.max() + 1, saved["max_k"], saved["phi"])
            saved["confidence"] = np.asarray(sure)[K.mask]
    return saved["confidence"]


def _unpadded(saved: Saved, matrix: Array) -> np.ndarray:
    return np.asarray(matrix)[np.ix_(saved["K"]["mask"], saved["K"]["mask"])]


def affinity(saved: Saved) -> np.ndarray:
    """W."""
    require_square("the affinity", saved["K"]["V"], 4)
    with own_precision(saved):
        K, style = Spectrum(**saved["K"]), Style(saved["neighbours"])
        return _unpadded(saved, affinity_matrix(K, saved["in_graph"], style, phi=saved["phi"]))


def representation(saved: Saved) -> np.ndarray:
    """Z. On the diagonal route it shares the V of K."""
    require_square("Z", saved["K"]["V"], 3)
    with own_precision(saved):
        Z = saved["Z"]
        if isinstance(Z, dict):
            Z = z_matrix(Spectrum(**Z | {"V": saved["K"]["V"]}))
        return _unpadded(saved, Z)
