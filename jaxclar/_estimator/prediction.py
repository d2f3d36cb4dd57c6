"""Labels for new samples, from a saved model. The first call finds its voters, and keeps them."""

from typing import Any

import numpy as np

from jaxclar._arrays import columns
from jaxclar._arrays.columns import Data
from jaxclar._arrays.factors import leading_basis
from jaxclar._arrays.numerics import unit_rows
from jaxclar._consensus.apart import nearest_group
from jaxclar._consensus.choice import BY_DISTANCE, BY_KERNEL
from jaxclar._estimator.saved import Saved, Voters
from jaxclar._graph import out_of_sample
from jaxclar._graph.labels import indicator
from jaxclar._graph.out_of_sample import WEIGHTINGS, LinearCoder, RobustCoder
from jaxclar._pipeline.model import FittedModel
from jaxclar._samples import kernels, views
from jaxclar._samples.prepare import projection, transform
from jaxclar._solver.path import frobenius_lam
from jaxclar._validation import checks

_VOTERS = 5
_RANK = 2  # of the rooted view's codes, for each cluster


def _prepared(saved: Saved, X: Any, samples: int) -> Data:
    """Return columns as the fit had them: in its precision, padded as it was, and transformed."""
    model = saved.model
    X, shape = X.astype(model.lift.height.dtype, copy=False), (model.features, samples)
    if saved.used_features is not None:
        X = X[saved.used_features]
    if model.kernel_map is not None:
        assert model.kernel is not None
        X = kernels.features(model.kernel, model.kernel_map, columns.dense(X))
    if columns.is_sparse(X):
        X = X.tocsc(copy=True)
        X.resize(shape)
    elif X.shape != shape:
        X = np.pad(X, [(0, new - old) for old, new in zip(X.shape, shape, strict=True)])
    return transform(X, np.ones(samples, bool), model.lift, model.affine, model.is_automatic)[0]


def _balanced_coder(X: Data, width: int, k: int) -> LinearCoder:
    """Return the coder of Z in the balanced view of X."""
    basis = leading_basis(views.balanced(X), width=width, randomised=True)
    t = frobenius_lam(basis.s, basis.tail_energy, _RANK * k) * basis.s**2
    U = basis.U * views.feature_weights(X)[:, None]
    return out_of_sample.linear_coder(U, basis.s, t / (1 + t))


def _choose_voters(saved: Saved) -> Voters:
    """Choose the view and the weighting that best give the fitted samples their own labels."""
    model = saved.model
    labels, lengths, linear, norm = model.labels, model.lengths, model.linear, model.norm
    X = _prepared(saved, saved.samples, len(labels))
    # The samples get the lengths that the solver saw.
    X = columns.scale_columns(X, lengths if model.is_automatic else lengths > 0)
    tried: list[tuple[LinearCoder | RobustCoder, Data]]
    if linear is None:
        tried = [(out_of_sample.robust_coder(X, model.K, model.lam, norm), X)]
    else:
        tried = [(out_of_sample.linear_coder(*linear[:3]), X)]
    if linear and saved.weighting is None and model.kernel_map is None:
        rooted, width = views.signed_roots(X), int(np.count_nonzero(linear[1])) or 1
        tried.append((_balanced_coder(rooted, width, int(labels.max()) + 1), rooted))
    codes = [unit_rows(out_of_sample.encode(*one, norm)) for one in tried]
    ballots = indicator(np.where(model.voting, labels, -1), model.k, X.dtype)
    weighting, view = saved.weighting, 0
    if weighting is None:
        hits = [out_of_sample.hits(one, ballots) for one in codes]
        view, weighting = divmod(int(np.argmax(hits)), len(WEIGHTINGS))
    return Voters(tried[view][0], codes[view], ballots, weighting, is_rooted=view == 1)


def _by_kernel(model: FittedModel, fitted: Any, X: np.ndarray) -> np.ndarray:
    """Return the vote of the nearest fitted samples, in the distance of the Gaussian kernel."""
    from scipy.spatial import KDTree

    old, new = (kernels.standardised_rows(A, like=fitted) for A in (fitted, X))
    distances, index = KDTree(old).query(new, np.arange(min(_VOTERS, len(old))) + 1)
    weights = 1 / (distances + 1e-9)
    return np.einsum("nv,nvk->nk", weights, indicator(model.labels[index], model.k)).argmax(axis=1)


def _by_distance(model: FittedModel, fitted: Any, X: Data) -> np.ndarray:
    """Return the nearest of the groups that plain distance made."""
    turn = projection(fitted, np.ones(len(model.labels), bool))
    old, new = ((A.T @ turn).astype(float) for A in (fitted, X))
    centre = old.mean(axis=0)
    return nearest_group(new - centre, old - centre, model.labels)


def predict(saved: Saved, X: Any) -> np.ndarray:
    """Return the labels of the columns of X."""
    model = saved.model
    with saved.own_precision():
        if not columns.is_sparse(X):
            X = checks.data(X.astype(model.lift.height.dtype, copy=False), None)[0]
        if model.geometry == BY_DISTANCE:
            return _by_distance(model, saved.samples, X)
        if model.geometry == BY_KERNEL:
            return _by_kernel(model, saved.samples, columns.dense(X))
        voters = saved.voters = saved.voters or _choose_voters(saved)
        X = _prepared(saved, X, X.shape[1])
        X = views.signed_roots(X) if voters.is_rooted else X
        codes = unit_rows(out_of_sample.encode(voters.coder, X, model.norm))
        weighting = WEIGHTINGS[voters.weighting]
        return out_of_sample.vote(codes, voters.codes, voters.ballots, weighting=weighting).labels
