"""A clustering as a versioned dictionary of NumPy arrays, which is what the estimator keeps.

What only `predict` and the like need is worked out when first asked for, and then kept in it.
Arrays over the samples include the padding of the fit. docs/formats.md lists the versions.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclar._base import checks, data
from jaxclar._base.data import Data
from jaxclar._base.factors import Spectrum
from jaxclar._base.numerics import unit_rows
from jaxclar._base.sparse import SparseMatrix
from jaxclar._clustering import pipeline
from jaxclar._clustering.result import Clustering, affinity_matrix, require_square, z_matrix
from jaxclar._graph.kmeans import members
from jaxclar._graph.neighbours import Style
from jaxclar._runtime import boundary, host, padding
from jaxclar._runtime.compilation import compiled
from jaxclar._stages import voting
from jaxclar._stages.samples import Lift, transform
from jaxclar._stages.voting import LinearCoder, RobustCoder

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
    newer |= {"in_graph": saved["K"]["mask"], "kernel": 0}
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


def _as_data(saved: Saved, X: Any, samples: int) -> Data:
    """Columns as the fit had them: in its precision, and with its padding of the features."""
    dtype = saved["height"].dtype
    X = SparseMatrix.from_scipy(X, dtype) if checks.is_sparse(X) else X.astype(dtype, copy=False)
    return padding.pad(X, (saved["features"], samples))


def _static(saved: Saved) -> dict[str, Any]:
    return {name: saved[name] for name in ("affine", "unit", "norm")}


@compiled
def _make_voters(
    X: Data, lift: Lift, parts: Saved, *, affine: bool, unit: bool, norm: Any, max_k: int
) -> tuple[LinearCoder | RobustCoder, Array, Array]:
    X = transform(X, jnp.ones(X.shape[1], bool), lift, affine, unit)[0]
    lengths = parts["lengths"]  # as the solver saw them
    X = data.scale_columns(X, lengths if unit else (lengths > 0).astype(X.dtype))
    coder = (
        voting.robust_coder(X, Spectrum(**parts["K"]), parts["lam"], norm)  # type: ignore[arg-type]
        if parts["linear"] is None
        else voting.linear_coder(*parts["linear"][:3])
    )
    ballots = members(jnp.where(parts["voting"], parts["labels"], -1), max_k, X.dtype).T
    return coder, unit_rows(voting.encode(coder, X, norm)[0]), ballots


def _voters(saved: Saved) -> tuple[LinearCoder | RobustCoder, np.ndarray, np.ndarray]:
    if "coder" not in saved:
        X = _as_data(saved, saved["samples"], len(saved["labels"]))
        parts = {name: saved[name] for name in ("lengths", "lam", "linear", "voting", "labels")}
        parts["K"] = None if saved["linear"] else saved["K"]
        lift = Lift(saved["centre"], saved["height"])
        found = _make_voters(X, lift, parts, max_k=saved["max_k"], **_static(saved))
        coder, codes, votes = jax.device_get(found)
        saved.update(codes=codes, votes=votes, coder=coder._asdict())
    kind: Any = RobustCoder if "lam" in saved["coder"] else LinearCoder
    return kind(*(saved["coder"][name] for name in kind._fields)), saved["codes"], saved["votes"]


def _kernel(saved: Saved) -> voting.Kernel:
    if saved["kernel"] is None:
        saved["kernel"] = int(_best_kernel(*_voters(saved)[1:]))
    return voting.KERNELS[saved["kernel"]]


def _label_new(
    voters: Any, X: Data, lift: Lift, *, affine: bool, unit: bool, norm: Any, kernel: voting.Kernel
) -> dict[str, Array]:
    coder, fitted, ballots = voters
    X = transform(X, jnp.ones(X.shape[1], bool), lift, affine, unit)[0]
    codes = unit_rows(voting.encode(coder, X, norm)[0])
    return {"labels": voting.vote(codes, fitted, ballots, kernel=kernel).labels}


_predict, _best_kernel = compiled(_label_new, "fully"), compiled(voting.best_kernel, "loops")


def predict(saved: Saved, X: Any) -> np.ndarray:
    """The labels of the columns of X."""
    with own_precision(saved):
        if not checks.is_sparse(X):
            X = checks.data(X.astype(saved["height"].dtype, copy=False), None)[0]
        given: dict[str, Any] = {
            "X": _as_data(saved, X, X.shape[1]),
            "lift": Lift(saved["centre"], saved["height"]),
            "kernel": _kernel(saved),
        }
        found = boundary.call(
            _predict, padding.SAMPLES, voters=_voters(saved), **given, **_static(saved)
        )
        return np.asarray(found["labels"])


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
