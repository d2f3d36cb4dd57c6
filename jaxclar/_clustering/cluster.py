"""The whole method in one call."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxclar._auto.search import search
from jaxclar._base import checks, padding
from jaxclar._clustering import oddities
from jaxclar._clustering.arguments import check_arguments
from jaxclar._clustering.result import Clustering, Model, Verdicts, conclude, verdicts
from jaxclar._graph.ncut import N_INIT
from jaxclar._landmarks.route import landmark_route
from jaxclar._recovery import gaps
from jaxclar._recovery.completion import fill_gaps
from jaxclar._runtime import host
from jaxclar._runtime.compilation import rehearsed
from jaxclar._runtime.devices import share_out
from jaxclar._solver.alm import Prox
from jaxclar._solver.solve import is_custom
from jaxclar._stages.plan import Plan, Request
from jaxclar._stages.samples import Samples, prepare


def _after_preparing(samples: Samples, request: Request, plan: Plan) -> tuple[Model, Verdicts]:
    found = search(samples, request, plan)
    return Model(samples, found), verdicts(samples, found, plan)


@rehearsed("plan")
def _stages(X: Any, mask: Any, request: Request, plan: Plan) -> tuple[Model, Verdicts]:
    return _after_preparing(prepare(X, mask, request.k, plan.frame), request, plan)


def from_samples(samples: Samples, request: Request, plan: Plan, shape: Any) -> Clustering:
    """The stages after `prepare`. A sweep runs them for each of its settings."""
    return conclude(*_after_preparing(samples, request, plan), plan, shape)


def _exact_route(X: Any, mask: Any, request: Request, plan: Plan) -> Clustering:
    shape = X.shape
    if host.may_pad(X, mask, request) and not is_custom(plan.options):
        larger = padding.padded_shape(shape, padding.COARSE if plan.diagonal else padding.MEDIUM)
        X, mask = padding.pad(X, larger), padding.pad(mask, larger[1:])
        plan = plan._replace(max_k=padding.cluster_bound(plan.max_k))
    return conclude(*host.wait(_stages(X, mask, request, plan)), plan, shape)


def cluster(
    X: ArrayLike,
    k: ArrayLike | str,
    lam: ArrayLike | str = "auto",
    norm: str | Prox = "fro",
    *,
    key: Array | None = None,
    mask: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    affine: bool = False,
    phi: float = 2,
    mu0: ArrayLike = 0.4,
    gamma: ArrayLike = 1.1,
    max_iter: int = 100,
    tol: ArrayLike = 1e-5,
    rank: str | Prox = "logdet",
    n_init: int = N_INIT,
    min_k: int = 1,
    max_k: int | None = None,
    route: str = "auto",
    memory: float | None = None,
    landmarks: int | None = None,
    sharded: bool = False,
) -> Clustering:
    """Cluster the columns of X by the subspaces that they lie near.

    Args:
        X: the data, (m, n), with samples as columns.
        k: the number of clusters, or "auto" to estimate it, from `min_k` to `max_k`.
        lam: the weight of the error, which gives exactly the paper's method: `solve`, `affinity`
            and `ncut`. Or "auto", which scales the samples to unit length, and chooses lam and
            how far to thin the affinity.
        norm: the error norm: "fro" for noise, "l1" for gross errors in single entries, "l21" for
            outlying samples, or a prox of your own, as in `solve`.
        key: seeds k-means and the landmarks; `jax.random.key(0)` by default.
        mask: (n,), true for samples and false for padding.
        observed: (m, n), false where an entry is missing. The gaps are then filled by `complete`.
        affine: whether the subspaces need not pass through 0. It adds a constant row to X.
        phi: the sharpness of the affinity, as in `affinity`.
        mu0: the first penalty, as in `solve`.
        gamma: the growth of the penalty, as in `solve`.
        max_iter: the most iterations of the solver.
        tol: the solver stops when Z changes by less than this share of its norm.
        rank: the rank surrogate, as in `solve`.
        n_init: the number of k-means restarts. With lam="auto" each graph gets a fifth of them.
        min_k: the least that k="auto" may answer.
        max_k: the most that k="auto" may answer, 20 by default; or a static bound on a traced k.
        route: "exact", "landmarks" (approximate), or "auto", which takes landmarks, with an
            `ApproximationWarning`, when the exact route exceeds `memory`.
        memory: that budget in bytes. By default 2e9, and no more than 50,000 samples.
        landmarks: how many; by default 1,000, or 32 a cluster if that is more.
        sharded: whether to split the samples over all devices, on the landmark route.

    Returns:
        A `Clustering`. Odd data, such as samples that are zero, also raise a `DataWarning`.

    Raises:
        ValueError: for bad input. Traced input cannot raise, so `status` reports it instead.
        MemoryError: at once, when the route that was asked for cannot fit.

    >>> X = np.array([[1.0, 2.0, 3.0, 0.0, 0.0, 0.0], [0.0, 0.0, 0.0, 1.0, 2.0, -1.0]])
    >>> cluster(X, 2, lam=10.0).labels.tolist()
    [0, 0, 0, 1, 1, 1]
    """
    given, seen, completed = locals().copy(), None, None
    if observed is None:
        data, used = checks.data(X, mask)
    else:
        data, seen, used = gaps.check(X, observed, mask)
    request, plan = check_arguments(data, used, given)
    if seen is not None:
        completed, data = fill_gaps(data, seen, used)
    eager = host.is_eager(data, used, request)
    if eager and checks.is_concrete(data):
        usable = used if seen is None else used & ~gaps.scarce(seen)
        distinct = oddities.review(data, usable, None if plan.choose_k else int(request.k), plan)
        request = request._replace(k=np.int32(max(min(request.k, distinct), 1)))
    with host.one_blas_thread(eager and (plan.diagonal or data.shape[1] <= host.FEW_SAMPLES)):
        if plan.landmarks is None:
            result = _exact_route(data, used, request, plan)
        else:
            data, mesh = share_out(data) if sharded else (data, None)
            result = host.wait(landmark_route(data, used, request, plan, mesh))
    if eager and checks.is_concrete(data):
        oddities.review_room(data, result.labels, plan.affine)
    oddities.review_count(result.k, result._model.found.cut_short)
    return dataclasses.replace(result, completed=completed)
