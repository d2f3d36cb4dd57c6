"""Labels for new samples, from a saved model. The first call finds its voters, and keeps them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclar._base import checks, data
from jaxclar._base.data import Data
from jaxclar._base.factors import Spectrum, leading_basis
from jaxclar._base.numerics import unit_rows
from jaxclar._base.sparse import SparseMatrix
from jaxclar._graph.kmeans import members
from jaxclar._model.saved import Saved, own_precision
from jaxclar._rule import views
from jaxclar._rule.path import frobenius_lam
from jaxclar._runtime import boundary, padding
from jaxclar._runtime.compilation import compiled
from jaxclar._stages import voting
from jaxclar._stages.samples import Lift, transform
from jaxclar._stages.voting import LinearCoder, RobustCoder

_RANK = 2  # of the rooted view's codes, for each cluster


class Voters(NamedTuple):
    """The fitted samples' unit codes, their ballots, and what gives a new sample its code."""

    coder: LinearCoder | RobustCoder
    codes: Array
    ballots: Array


def _as_data(saved: Saved, X: Any, samples: int) -> Data:
    """Columns as the fit had them: in its precision, and with its padding of the features."""
    dtype = saved["height"].dtype
    X = SparseMatrix.from_scipy(X, dtype) if checks.is_sparse(X) else X.astype(dtype, copy=False)
    return padding.pad(X, (saved["features"], samples))


def _static(saved: Saved) -> dict[str, Any]:
    return {name: saved[name] for name in ("affine", "unit", "norm")}


@compiled
def _make_voters(
    X: Data,
    lift: Lift,
    parts: Saved,
    *,
    affine: bool,
    unit: bool,
    norm: Any,
    max_k: int,
    rooted: bool,
) -> Voters:
    X = transform(X, jnp.ones(X.shape[1], bool), lift, affine, unit)[0]
    lengths = parts["lengths"]  # as the solver saw them
    X = data.scale_columns(X, lengths if unit else (lengths > 0).astype(X.dtype))
    coder: LinearCoder | RobustCoder
    if parts["linear"] is None:
        coder = voting.robust_coder(X, Spectrum(**parts["K"]), parts["lam"], norm)  # type: ignore[arg-type]
    elif rooted:
        X = views.signed_roots(X)
        coder = _balanced_coder(X, parts["linear"][1], parts["labels"].max() + 1)
    else:
        coder = voting.linear_coder(*parts["linear"][:3])
    ballots = members(jnp.where(parts["voting"], parts["labels"], -1), max_k, X.dtype).T
    return Voters(coder, unit_rows(voting.encode(coder, X, norm)[0]), ballots)


def _balanced_coder(X: Data, s: Array, k: Array) -> LinearCoder:
    """By Z in the balanced view of X, with as many directions as the fit's singular values s."""
    basis = leading_basis(views.balanced(X), jnp.sum(s > 0), width=len(s), complete=False)
    assert basis.tail_energy is not None
    t = frobenius_lam(basis.s, basis.tail_energy, _RANK * k) * basis.s**2
    return voting.linear_coder(basis.U * views.feature_weights(X)[:, None], basis.s, t / (1 + t))


def _choose_voters(saved: Saved) -> Saved:
    """With lam="auto", the view and the kernel that best give the voters their own labels."""
    X = _as_data(saved, saved["samples"], len(saved["labels"]))
    parts = {name: saved[name] for name in ("lengths", "lam", "linear", "voting", "labels")}
    parts["K"] = None if saved["linear"] else saved["K"]
    given = X, Lift(saved["centre"], saved["height"]), parts
    kernel, view = saved["kernel"], 0
    tried = [
        _make_voters(*given, max_k=saved["max_k"], rooted=rooted, **_static(saved))
        for rooted in ((False, True) if kernel is None and saved["linear"] else (False,))
    ]
    if kernel is None:
        hits = [_kernel_hits(one.codes, one.ballots) for one in tried]
        view, kernel = divmod(int(np.argmax(hits)), len(voting.KERNELS))
    coder, codes, ballots = jax.device_get(tried[view])
    chosen = {"kernel": kernel, "rooted": view == 1}
    return chosen | {"coder": coder._asdict(), "codes": codes, "votes": ballots}


def _label_new(
    voters: Voters,
    X: Data,
    lift: Lift,
    *,
    affine: bool,
    unit: bool,
    norm: Any,
    kernel: int,
    rooted: bool,
) -> dict[str, Array]:
    X = transform(X, jnp.ones(X.shape[1], bool), lift, affine, unit)[0]
    codes = unit_rows(voting.encode(voters.coder, views.signed_roots(X) if rooted else X, norm)[0])
    votes = voting.vote(codes, voters.codes, voters.ballots, kernel=voting.KERNELS[kernel])
    return {"labels": votes.labels}


_predict, _kernel_hits = compiled(_label_new, "fully"), compiled(voting.kernel_hits, "loops")


def predict(saved: Saved, X: Any) -> np.ndarray:
    """The labels of the columns of X."""
    with own_precision(saved):
        if not checks.is_sparse(X):
            X = checks.data(X.astype(saved["height"].dtype, copy=False), None)[0]
        if "coder" not in saved:
            saved.update(_choose_voters(saved))
        kind: Any = RobustCoder if "lam" in saved["coder"] else LinearCoder
        coder = kind(*(saved["coder"][name] for name in kind._fields))
        given: dict[str, Any] = {
            "voters": Voters(coder, saved["codes"], saved["votes"]),
            "X": _as_data(saved, X, X.shape[1]),
            "lift": Lift(saved["centre"], saved["height"]),
            "kernel": saved["kernel"],
            "rooted": saved["rooted"],
        }
        found = boundary.call(_predict, padding.SAMPLES, **given, **_static(saved))
        return np.asarray(found["labels"])
