"""Labels for new samples, from a saved model. The first call finds its voters, and keeps them."""

from typing import Any

import numpy as np

from jaxclar._arrays import columns
from jaxclar._arrays.columns import Data
from jaxclar._arrays.factors import Spectrum, leading_basis
from jaxclar._arrays.numerics import unit_rows
from jaxclar._consensus.apart import balls, nearest_ball
from jaxclar._estimator.saved import Saved, own_precision
from jaxclar._graph import out_of_sample
from jaxclar._graph.labels import indicator
from jaxclar._graph.out_of_sample import WEIGHTINGS, LinearCoder, RobustCoder
from jaxclar._samples import kernels, views
from jaxclar._samples.prepare import Lift, projection, transform
from jaxclar._solver.path import frobenius_lam
from jaxclar._validation import checks

_VOTERS = 5
_RANK = 2  # of the rooted view's codes, for each cluster


def _prepared(saved: Saved, X: Any, samples: int) -> Data:
    """Return columns as the fit had them: in its precision, padded as it was, and transformed."""
    X, shape = X.astype(saved["height"].dtype, copy=False), (saved["features"], samples)
    if saved["used_features"] is not None:
        X = X[saved["used_features"]]
    if saved["kernel_map"] is not None:
        kernel_map = kernels.KernelMap(**saved["kernel_map"])
        X = kernels.features(saved["kernel_function"], kernel_map, columns.dense(X))
    if columns.is_sparse(X):
        X = X.tocsc(copy=True)
        X.resize(shape)
    elif X.shape != shape:
        X = np.pad(X, [(0, new - old) for old, new in zip(X.shape, shape, strict=True)])
    lift = Lift(saved["centre"], saved["height"], saved["weights"])
    return transform(X, np.ones(samples, bool), lift, saved["affine"], saved["unit"])[0]


def _balanced_coder(X: Data, width: int, k: int) -> LinearCoder:
    """Return the coder of Z in the balanced view of X."""
    basis = leading_basis(views.balanced(X), width=width, randomised=True)
    t = frobenius_lam(basis.s, basis.tail_energy, _RANK * k) * basis.s**2
    U = basis.U * views.feature_weights(X)[:, None]
    return out_of_sample.linear_coder(U, basis.s, t / (1 + t))


def _choose_voters(saved: Saved) -> Saved:
    """Choose the view and the weighting that best give the fitted samples their own labels."""
    labels, lengths, linear, norm = map(saved.__getitem__, ("labels", "lengths", "linear", "norm"))
    X = _prepared(saved, saved["samples"], len(labels))
    X = columns.scale_columns(X, lengths if saved["unit"] else lengths > 0)  # as the solver saw it
    tried: list[tuple[LinearCoder | RobustCoder, Data]]
    if linear is None:
        tried = [(out_of_sample.robust_coder(X, Spectrum(**saved["K"]), saved["lam"], norm), X)]
    else:
        tried = [(out_of_sample.linear_coder(*linear[:3]), X)]
    if linear and saved["kernel"] is None and saved["kernel_map"] is None:
        rooted, width = views.signed_roots(X), int(np.count_nonzero(linear[1])) or 1
        tried.append((_balanced_coder(rooted, width, int(labels.max()) + 1), rooted))
    codes = [unit_rows(out_of_sample.encode(*one, norm)) for one in tried]
    ballots = indicator(np.where(saved["voting"], labels, -1), saved["max_k"], X.dtype)
    weighting, view = saved["kernel"], 0
    if weighting is None:
        hits = [out_of_sample.hits(one, ballots) for one in codes]
        view, weighting = divmod(int(np.argmax(hits)), len(WEIGHTINGS))
    chosen = {"kernel": weighting, "rooted": view == 1, "coder": tried[view][0]._asdict()}
    return chosen | {"codes": codes[view], "votes": ballots}


def _by_kernel(saved: Saved, X: np.ndarray) -> np.ndarray:
    """Return the vote of the nearest fitted samples, in the distance of the Gaussian kernel."""
    from scipy.spatial import KDTree

    fitted, labels = saved["samples"], saved["labels"]
    old, new = (kernels.standardised_rows(A, like=fitted) for A in (fitted, X))
    distances, index = KDTree(old).query(new, np.arange(min(_VOTERS, len(old))) + 1)
    weights = 1 / (distances + 1e-9)
    return np.einsum("nv,nvk->nk", weights, indicator(labels[index], saved["max_k"])).argmax(axis=1)


def _by_ball(saved: Saved, X: Data) -> np.ndarray:
    """Return the nearest of the groups that lie far apart."""
    turn = projection(saved["samples"], np.ones(len(saved["labels"]), bool))
    old, new = ((A.T @ turn).astype(float) for A in (saved["samples"], X))
    centre = old.mean(axis=0)
    return nearest_ball(new - centre, *balls(old - centre, saved["labels"]))


def predict(saved: Saved, X: Any) -> np.ndarray:
    """Return the labels of the columns of X."""
    with own_precision(saved):
        if not columns.is_sparse(X):
            X = checks.data(X.astype(saved["height"].dtype, copy=False), None)[0]
        if saved["by_distance"]:
            return _by_ball(saved, X)
        if saved["by_kernel"]:
            return _by_kernel(saved, columns.dense(X))
        if "coder" not in saved:
            saved.update(_choose_voters(saved))
        kind: Any = RobustCoder if "lam" in saved["coder"] else LinearCoder
        coder = kind(*(saved["coder"][name] for name in kind._fields))
        X = _prepared(saved, X, X.shape[1])
        X = views.signed_roots(X) if saved["rooted"] else X
        codes = unit_rows(out_of_sample.encode(coder, X, saved["norm"]))
        weighting = WEIGHTINGS[saved["kernel"]]
        return out_of_sample.vote(codes, saved["codes"], saved["votes"], weighting=weighting).labels
