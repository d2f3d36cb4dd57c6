"""A clustering as a versioned dictionary of NumPy arrays, which is what the estimator pickles."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclar._base import checks
from jaxclar._base.factors import Spectrum
from jaxclar._clustering.result import Clustering, graph, require_square, z_matrix
from jaxclar._landmarks.extension import (
    Extension,
    LinearCoder,
    RobustCoder,
    extend,
    make_extension,
)
from jaxclar._runtime.compilation import compiled
from jaxclar._solver.alm import Prox
from jaxclar._stages.representation import prepare

VERSION = 1
Saved = dict[str, Any]

_make_extension = compiled("plan")(make_extension)


def _plain(record: Any) -> dict[str, np.ndarray]:
    return {name: np.array(value) for name, value in record._asdict().items()}


def save(result: Clustering) -> Saved:
    """What is needed to label new samples, and to build Z and the affinity."""
    model, plan = result._model, result._plan
    found = model.representation()
    coder, codes, votes = _make_extension(model.samples, model.partition, plan)
    K = _plain(found.K)
    # On the diagonal path Z shares V with K, and a pickle then stores it once.
    Z = _plain(found.Z) | {"V": K["V"]} if isinstance(found.Z, Spectrum) else np.array(found.Z)
    return {
        "version": VERSION,
        "features": len(model.samples.X) - plan.affine,
        "norm": plan.options.norm,
        "phi": plan.phi,
        "affine": plan.affine,
        "unit": plan.choose_lam,
        "height": np.array(model.height),
        "neighbours": np.array(result.neighbours),
        "K": K,
        "Z": Z,
        "coder": _plain(coder),
        "codes": np.array(codes),
        "votes": np.array(votes),
    }


def check_version(saved: Saved) -> None:
    """Refuse a model from a later release."""
    if saved["version"] > VERSION:
        raise ValueError(
            f"this model has format {saved['version']}, and this jaxclar reads up to {VERSION}; "
            "upgrade jaxclar"
        )


def _own_precision(saved: Saved) -> Any:
    return jax.enable_x64(saved["codes"].dtype == np.float64)


@compiled("affine", "unit", "norm")
def _predict(
    extension: Extension, X: Array, height: Array, affine: bool, unit: bool, norm: str | Prox
) -> Array:
    return extend(extension, prepare(X, jnp.ones(X.shape[1], bool), height, affine, unit), norm)[0]


def predict(saved: Saved, X: np.ndarray) -> np.ndarray:
    """The labels of the columns of X."""
    coder = (RobustCoder if "lam" in saved["coder"] else LinearCoder)(**saved["coder"])
    extension = Extension(coder, saved["codes"], saved["votes"])
    with _own_precision(saved):
        X = checks.data(X.astype(saved["codes"].dtype, copy=False), None)[0]
        settings = (saved[name] for name in ("height", "affine", "unit", "norm"))
        return np.asarray(_predict(extension, X, *settings))


def _unpadded(saved: Saved, matrix: Array) -> np.ndarray:
    return np.asarray(matrix)[np.ix_(saved["K"]["mask"], saved["K"]["mask"])]


def affinity(saved: Saved) -> np.ndarray:
    """W."""
    require_square("the affinity", saved["K"]["V"], 4)
    with _own_precision(saved):
        W = graph(Spectrum(**saved["K"]), saved["neighbours"], saved["phi"], saved["unit"])
        return _unpadded(saved, W)


def representation(saved: Saved) -> np.ndarray:
    """Z."""
    require_square("Z", saved["K"]["V"], 3)
    with _own_precision(saved):
        Z = saved["Z"]
        return _unpadded(saved, z_matrix(Spectrum(**Z)) if isinstance(Z, dict) else Z)
