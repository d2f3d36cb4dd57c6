"""The whole method in one call."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxclar._arrays.columns import is_sparse, sparse_if_mostly_zero, without_empty_rows
from jaxclar._consensus.choice import BY_ANGLES, FEW_FEATURES
from jaxclar._gaps.completion import fill_gaps, refill
from jaxclar._graph.affinity import Kind
from jaxclar._graph.ncut import N_INIT
from jaxclar._pipeline import landmarks as landmark
from jaxclar._pipeline.arguments import make_settings
from jaxclar._pipeline.pipeline import exact_route
from jaxclar._pipeline.result import Clustering, conclude
from jaxclar._pipeline.settings import Settings
from jaxclar._runtime import host, progress
from jaxclar._runtime.compilation import compiled, if_large, never
from jaxclar._runtime.devices import share_out, to_each_process
from jaxclar._runtime.memory import make_dense, reuse_freed_arrays
from jaxclar._samples.kernels import Kernel, check_kernel
from jaxclar._solver.model import Term, Terms, check_model
from jaxclar._status import Status
from jaxclar._validation import checks, gaps, known_labels, oddities

_DATA = "X", "mask", "observed"  # The other arguments of `cluster` are its settings.
_SURE = 0.8  # a kernel's answer with this trust shows that the clusters are no subspaces


def why_dense(
    *, lam: Any, norm: Any, rank: Any, on_z: Any, affine: Any, kernel: Any, has_gaps: Any, **_: Any
) -> str | None:
    """Return the first setting that sparse data cannot be kept sparse under."""
    reasons = {
        "terms on Z": bool(on_z),
        "filling gaps": has_gaps,
        "a given lam": not isinstance(lam, str),
        "affine=True": affine,
        "a kernel": kernel is not None,
    }
    if reason := next(filter(reasons.get, reasons), None):
        return reason
    model = check_model(norm, rank, ())
    return None if model.is_diagonal else f"norm={model.norm} with rank={model.rank}"


_exact_route = compiled(exact_route, never)
_landmark_route = compiled(landmark.landmark_route, never)


def _gains_from_blas_threads(X: Any, settings: Settings) -> bool:
    """Return whether the basis is that large. On a busy machine they slow a small one tenfold."""
    return (X.size + X.shape[1] * settings.directions) * settings.directions > 1e9


def run(X: Any, mask: Any, settings: Settings, sharded: bool = False) -> Clustering:
    """Hand checked data to their route."""
    if sharded:
        X, mesh = share_out(X)
        found: Any = to_each_process(
            host.wait(landmark.sharded_route(X, mask, settings, mesh=mesh))
        )
    else:
        route = _exact_route if settings.landmarks is None else _landmark_route
        is_small = settings.choose_lam and not _gains_from_blas_threads(X, settings)
        with host.one_blas_thread(is_small):
            found = route(X, mask, settings)
    # A gradient through the result must be refused, and not be zero. So the result holds a number
    # that depends on whatever is traced.
    traced = [A for A in jax.tree.leaves((X, settings.numbers)) if isinstance(A, jax.core.Tracer)]
    tie = sum((A.sum().astype(np.float32) for A in traced), jax.device_put(np.float32(0)))
    return dataclasses.replace(conclude(*found, settings=settings), _tie=tie)


def cluster(
    X: ArrayLike,
    k: ArrayLike | str,
    lam: ArrayLike | str = "auto",
    norm: Term = "fro",
    *,
    key: Array | None = None,
    known: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    affine: bool = False,
    affinity: Kind = "angular",
    phi: float = 2,
    mu0: ArrayLike = 0.4,
    gamma: ArrayLike = 1.1,
    max_iter: int | None = None,
    tol: ArrayLike | None = None,
    unit: ArrayLike | None = None,
    exact: bool = False,
    rank: Term | None = "logdet",
    on_z: Terms = (),
    kernel: Kernel | None = None,
    n_init: int = N_INIT,
    min_k: int = 1,
    max_k: int | None = None,
    route: str = "auto",
    memory: float | None = None,
    landmarks: int | None = None,
    sharded: bool = False,
    verbose: bool = False,
) -> Clustering:
    """Cluster the columns of X by the subspaces that they lie near.

    Args:
        X: the data, (m, n), with samples as columns. A SciPy sparse matrix stays sparse with the
            default `lam`, `norm` and `affine`, and is else made dense if it fits.
        k: the number of clusters, or "auto" to estimate it, from `min_k` to `max_k`.
        lam: the weight of the error, which gives exactly the paper's method: `solve`, `affinity`
            and `ncut`. Or "auto", which scales the samples to unit length, cuts the graphs of
            several Z, and lets those cuts vote. With under 80 features it tries "rbf" too.
        norm: the error norm: "fro" for noise, "l1" for gross errors in single entries, "l21" for
            outlying samples, or any other that `solve` takes.
        key: seeds the cuts and the landmarks; `jax.random.key(0)` by default.
        known: (n,), a label for some samples, and -1 or None for the rest. Those samples keep
            their labels, which spread along the graphs. Integers from 0 to k - 1 are the clusters'
            numbers. Any other labels are names, which the result has in `names`.
        mask: (n,), true for samples and false for padding.
        observed: (m, n), false where an entry is missing. The gaps are then filled by `complete`.
        affine: whether the subspaces need not pass through 0. It adds a constant row to X;
            with lam="auto", after centring X, so that a shift of the data changes nothing.
        affinity: the `kind` of `affinity` to cut, or a function from Z to an (n, n) affinity. With
            lam="auto", any other than the paper's is cut alone, for the Z that the rule chooses.
        phi: the sharpness of the affinity, as in `affinity`.
        mu0: the first penalty, as in `solve`.
        gamma: the growth of the penalty, as in `solve`.
        max_iter: the most iterations of the solver, as in `solve`.
        tol: the solver's tolerance, as in `solve`.
        unit: with a given lam, the unit of the data, as in `solve`.
        exact: whether to go to the minimum in place of the paper's schedule, as in `solve`.
        rank: the rank surrogate, as in `solve`.
        on_z: further penalties on Z, as in `solve`.
        kernel: as in `solve`. Beyond 2,048 samples it is approximated from so many of them.
        n_init: the number of k-means restarts. With lam="auto" each cut gets one for every 20.
        min_k: the least that k="auto" may answer.
        max_k: the most that k="auto" may answer, or a static bound on a traced k. By default
            there is no cap, but a traced call has room for 64, and fails if it needs more.
        route: "exact"; "landmarks", which labels most samples by the vote of a subset; or "auto".
            Beyond 20,000 samples that tries an approximate search for neighbours. It takes
            landmarks, with an `ApproximationWarning`, when the exact route exceeds `memory`.
        memory: that budget in bytes. By default 2e9, and no more than 50,000 samples.
        landmarks: how many. By default 500 a cluster, from 10,000 to 50,000; with a given lam or a
            robust norm, 32 a cluster and at least 1,000.
        sharded: whether to split the samples over all devices, on the landmark route.
        verbose: whether an eager call shows its stage and its progress.

    Returns:
        A `Clustering`. Odd data, such as samples that are zero, also raise a `DataWarning`.

    Raises:
        ValueError: for bad input. Traced input cannot raise, so `status` reports it instead.
        MemoryError: at once, when the route that was asked for cannot fit.

    >>> X = np.array([[1.0, 2.0, 3.0, 0.0, 0.0, 0.0], [0.0, 0.0, 0.0, 1.0, 2.0, -1.0]])
    >>> cluster(X, 2, lam=10.0).labels.tolist()
    [0, 0, 0, 1, 1, 1]
    """
    named = {name: value for name, value in locals().items() if name not in _DATA}
    reuse_freed_arrays()
    oddities.review_frame(X)
    reason = "sharded=True" if sharded else why_dense(has_gaps=observed is not None, **named)
    data, seen, used = _check_data(X, mask, observed, reason)
    data, features = without_empty_rows(data) if is_sparse(data) else (data, None)
    settings = make_settings(data, used, **named)
    check_kernel(kernel, settings.numbers.model.norm, data, gaps=seen is not None)
    with progress.reporting("starting", verbose), oddities.among(features):
        if seen is None:
            result = _cluster_and_review(data, used, used, settings, sharded)
            return dataclasses.replace(result, _used_features=features)
        progress.show("filling the gaps")
        first = fill_gaps(data, seen, used, affine=settings.affine)
        data, usable = gaps.without_scarce(first.X, seen), used & ~gaps.scarce(seen)
        result = _cluster_and_review(data, used, usable, settings, sharded)
        progress.show("filling the gaps in each cluster")
        most = max(int(result.k), 1) if host.is_eager(result.k) else settings.max_k
        filled = refill(first, seen, result.labels, most, settings.affine)
    return dataclasses.replace(result, completed=filled.X, fill_error=filled.error)


def _check_data(X: Any, mask: Any, observed: Any, needs_dense: str | None) -> tuple[Any, Any, Any]:
    """Return the data in the form that suits them, their observed entries if any, and the mask."""
    if needs_dense:
        X = make_dense(X, needs_dense)
    if is_sparse(X):
        return checks.sparse_matrix("X", X), None, checks.sample_mask(mask, X.shape[1])
    if observed is not None:
        return gaps.check(X, observed, mask)
    X, used = checks.data(X, mask)
    may_be_sparse = not needs_dense and mask is None and len(X) >= FEW_FEATURES
    is_for_the_host = host.is_eager(X) and not if_large(X)
    return sparse_if_mostly_zero(X) if may_be_sparse and is_for_the_host else X, None, used


def _cluster_and_review(
    X: Any, mask: Any, usable: Any, settings: Settings, sharded: bool
) -> Clustering:
    """Cluster, and in an eager call warn of what is odd in the data or in the result."""
    if not (host.is_eager(X, mask, settings) and checks.is_concrete(X)):
        return run(X, mask, settings, sharded)
    asked = None if settings.choose_k else int(settings.k)
    distinct = len(mask)
    if settings.kernel is None:
        distinct = oddities.review_copies(X, usable, asked, settings.choose_lam)
    most = np.int32(max(min(settings.k, distinct), 1))
    result = run(X, mask, settings.replace(k=most, min_k=np.minimum(settings.min_k, most)), sharded)
    if result.status > Status.MAX_ITER:
        return result
    if oddities.is_reviewed.get():
        _review_result(X, usable, result, settings)
    if asked is None or int(result.k) == asked or settings.known is not None:
        return result
    if distinct >= asked:
        oddities.report_copies(int(result.k), asked)
    return dataclasses.replace(result, _confidence=jax.device_put(np.zeros(len(mask), np.float32)))


def _review_result(X: Any, usable: Any, result: Clustering, settings: Settings) -> None:
    fitted = result._fitted
    if settings.kernel is None:  # These oddities are those of subspaces.
        by_angles = fitted.geometry == BY_ANGLES
        if not settings.choose_lam:
            oddities.review_scale(X, usable)
        if by_angles and not settings.affine and fitted.samples.lift.centre is None:
            oddities.review_zeros(X, usable)
        if (by_angles or result.trust < _SURE) and not fitted.by_mixture:
            oddities.review_dimension(X, result.labels, settings.affine)
    if settings.known is not None:
        index = np.arange(len(usable)) if result.landmarks is None else np.asarray(result.landmarks)
        known_labels.review(settings.known, settings.names, index[fitted.contradicted])
    if fitted.estimate is not None:
        oddities.review_count(result.k, fitted.estimate.cut_short)
