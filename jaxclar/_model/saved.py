"""A clustering as a versioned dictionary of NumPy arrays, which is what the estimator pickles.

What only `predict` and the like need is worked out when first asked for, and then kept in it.
Arrays over the samples include the padding of the fit. docs/formats.md lists the versions.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclar._auto.choice import assess
from jaxclar._auto.search import stacked
from jaxclar._base import checks, padding
from jaxclar._base.factors import Spectrum
from jaxclar._clustering.result import Clustering, graph, require_square, z_matrix
from jaxclar._graph.neighbours import Style
from jaxclar._landmarks import extension
from jaxclar._landmarks.extension import Extension, LinearCoder, RobustCoder
from jaxclar._runtime import host
from jaxclar._runtime.compilation import compiled
from jaxclar._solver.alm import Prox
from jaxclar._stages.plan import Cutting
from jaxclar._stages.samples import transform

VERSION = 2
Saved = dict[str, Any]


def save(result: Clustering, X: np.ndarray, dimensions: Any) -> Saved:
    """What is needed to label new samples and to build the matrices; X is what was clustered."""
    (samples, (choice, solved, _), _), plan = result._model, result._plan
    found = result._model.representation()
    K, Z = found.K._asdict(), found.Z
    arrays = {
        "height": samples.height,
        "neighbours": choice.style.count,
        "flat": choice.style.flat,
        "K": K,
        "Z": Z._asdict() if isinstance(Z, Spectrum) else Z,
        "in_graph": result._model.in_graph(),
        "confidence": result._confidence,
        # The rest is for the samples that got a graph.
        "labels": choice.labels,
        "voting": samples.active,
        "lengths": samples.lengths,
        "lam": solved.lam,
        "linear": (*samples.basis[:2], K["values"], solved.E) if plan.diagonal else None,  # type: ignore[index]
    }
    saved: Saved = jax.device_get(arrays)
    if plan.diagonal:  # a pickle then stores it once
        saved["Z"]["V"] = saved["K"]["V"]
    return saved | {
        "version": VERSION,
        "features": len(samples.X) - plan.affine,
        "norm": plan.options.norm,
        "phi": plan.phi,
        "affine": plan.affine,
        "unit": plan.choose_lam,
        "max_k": plan.max_k,
        "dimensions": dimensions,
        "samples": X.copy("K") if result.landmarks is None else X[:, np.asarray(result.landmarks)],
    }


def migrate(saved: Saved) -> Saved:
    """A model of any earlier format in the present one. Format 1 kept no samples or labels."""
    if saved["version"] > VERSION:
        raise ValueError(
            f"this model has format {saved['version']}, and this jaxclar reads up to {VERSION}; "
            "upgrade jaxclar"
        )
    return {"flat": np.False_, "in_graph": saved["K"]["mask"]} | saved | {"version": VERSION}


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


def _prepared(X: Array, height: Array, affine: bool, unit: bool) -> Array:
    return transform(X, jnp.ones(X.shape[1], bool), height, affine, unit)[0]


@compiled("affine", "unit", "norm", "max_k")
def _make_extension(
    X: Array, parts: Saved, affine: bool, unit: bool, norm: str | Prox, max_k: int
) -> Extension:
    X = _prepared(X, parts["height"], affine, unit)
    X *= (parts["lengths"] if unit else parts["lengths"] > 0)[None, :]  # as the solver saw them
    coder = (
        extension.robust_coder(X, Spectrum(**parts["K"]), parts["lam"], norm)
        if parts["linear"] is None
        else extension.linear_coder(*parts["linear"])
    )
    voters = jnp.where(parts["voting"], parts["labels"], -1)
    return extension.make_extension(coder, X, voters, max_k, norm)


def _extension(saved: Saved) -> Extension:
    if "coder" not in saved:
        X = padding.pad(saved["samples"], (saved["features"], len(saved["labels"])))
        names = ("height", "lengths", "lam", "linear", "voting", "labels")
        parts = {name: saved[name] for name in names} | {
            "K": None if saved["linear"] else saved["K"]
        }
        static = (saved[name] for name in ("affine", "unit", "norm", "max_k"))
        coder, codes, votes = jax.device_get(_make_extension(X, parts, *static))
        saved.update(codes=codes, votes=votes, coder=coder._asdict())
    coder = (RobustCoder if "lam" in saved["coder"] else LinearCoder)(**saved["coder"])
    return Extension(coder, saved["codes"], saved["votes"])


@compiled("affine", "unit", "norm", loops="long")
def _predict(
    rule: Extension, X: Array, height: Array, affine: bool, unit: bool, norm: str | Prox
) -> Array:
    return extension.extend(rule, _prepared(X, height, affine, unit), norm)[0]


def predict(saved: Saved, X: np.ndarray) -> np.ndarray:
    """The labels of the columns of X."""
    with own_precision(saved):
        X = checks.data(X.astype(saved["height"].dtype, copy=False), None)[0]
        shape = saved["features"], padding.rung(X.shape[1], padding.COARSE.samples)
        settings = (saved[name] for name in ("height", "affine", "unit", "norm"))
        labels = _predict(_extension(saved), padding.pad(X, shape), *settings)
        return np.asarray(labels)[: X.shape[1]]


def confidence(saved: Saved) -> np.ndarray:
    """That of each fitted sample."""
    require_samples(saved, "the confidence")
    if saved["confidence"] is None:
        labels, cutting = saved["labels"], Cutting(saved["max_k"], saved["phi"], 1)
        with own_precision(saved), host.one_blas_thread():
            sure = assess(stacked(Spectrum(**saved["K"])), labels, labels.max() + 1, cutting)
            saved["confidence"] = np.asarray(sure)[saved["K"]["mask"]]
    return saved["confidence"]


def _unpadded(saved: Saved, matrix: Array) -> np.ndarray:
    return np.asarray(matrix)[np.ix_(saved["K"]["mask"], saved["K"]["mask"])]


def affinity(saved: Saved) -> np.ndarray:
    """W."""
    require_square("the affinity", saved["K"]["V"], 4)
    with own_precision(saved):
        K, style = Spectrum(**saved["K"]), Style(saved["neighbours"], saved["flat"])
        return _unpadded(saved, graph(K, saved["in_graph"], style, saved["phi"], saved["unit"]))


def representation(saved: Saved) -> np.ndarray:
    """Z."""
    require_square("Z", saved["K"]["V"], 3)
    with own_precision(saved):
        Z = saved["Z"]
        return _unpadded(saved, z_matrix(Spectrum(**Z)) if isinstance(Z, dict) else Z)
