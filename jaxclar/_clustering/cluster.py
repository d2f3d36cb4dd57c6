"""The whole method in one call."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxclar._auto.search import partition
from jaxclar._base import checks
from jaxclar._base.factors import Basis, decompose
from jaxclar._base.numerics import divide, length
from jaxclar._clustering.result import Clustering, Model, conclude
from jaxclar._graph.affinity import check_phi
from jaxclar._graph.ncut import N_INIT, k_in_range
from jaxclar._landmarks.route import landmark_route
from jaxclar._runtime.compilation import compiled
from jaxclar._runtime.devices import all_devices, split_columns
from jaxclar._solver.alm import Prox
from jaxclar._solver.solution import Numbers
from jaxclar._solver.solve import check_settings, in_range
from jaxclar._stages.plan import Plan, choose_route
from jaxclar._stages.representation import Samples, affine_height, prepare

_MOST_CLUSTERS = 20  # that k="auto" considers by default


class _Decomposed(NamedTuple):
    X: Array
    basis: Basis


@compiled()
def share_svd(X: Array, mask: Array) -> Any:
    """X with its SVD attached, for calls of `cluster` that differ only in their numbers.

    It holds for the data as they are, so not with lam="auto" or affine=True.
    """
    return _Decomposed(X, decompose(checks.screen(X, mask)[0], mask))


@compiled("plan", "mesh")
def _cluster(
    X: Array,
    mask: Array,
    basis: Basis | None,
    k: Array,
    key: Array,
    numbers: Numbers,
    plan: Plan,
    mesh: Mesh | None,
) -> Clustering:
    X, numbers = lax.stop_gradient((X, numbers))
    sound = in_range(numbers, plan.options) & k_in_range(k, plan.max_k, mask)
    X, status = checks.screen(X, mask, sound)
    if plan.landmarks is not None:
        return landmark_route(X, mask, (k, key, numbers, status), plan, mesh)
    height = affine_height(jnp.sum(X * X), jnp.maximum(mask.sum(), 1), plan)
    X = prepare(X, mask, height, plan.affine, plan.choose_lam)
    samples = Samples(X, mask, decompose(X, mask) if basis is None else basis, mask.sum())
    found = partition(samples, k, key, numbers, status, plan)
    scores = divide(found.representation.error_lengths(samples.basis), length(X, axis=0))
    if not plan.diagonal:  # only the diagonal path needs the SVD later, so spare the others it
        samples = samples._replace(
            basis=jax.tree.map(lambda a: jnp.zeros(0, a.dtype), samples.basis)
        )
    model = Model(samples, found, height)
    return conclude(model, plan, found.labels, scores, found.representation.lam, None)


def _is_auto(name: str, value: Any) -> bool:
    return isinstance(value, str) and bool(checks.choice(name, value, ("auto",), ", or a number"))


def cluster(
    X: ArrayLike,
    k: ArrayLike | str,
    lam: ArrayLike | str = "auto",
    norm: str | Prox = "fro",
    *,
    key: Array | None = None,
    mask: ArrayLike | None = None,
    affine: bool = False,
    phi: float = 2,
    mu0: ArrayLike = 0.4,
    gamma: ArrayLike = 1.1,
    max_iter: int = 100,
    tol: ArrayLike = 1e-5,
    rank: str | Prox = "logdet",
    n_init: int = N_INIT,
    max_k: int | None = None,
    route: str = "auto",
    memory: float | None = None,
    landmarks: int | None = None,
    sharded: bool = False,
) -> Clustering:
    """Cluster the columns of X by the subspaces that they lie near: `solve`, `affinity`, `ncut`.

    Args:
        X: the data, (m, n), with samples as columns.
        k: the number of clusters, or "auto" to estimate it, from 2 to `max_k`.
        lam: the weight of the error, which gives exactly the paper's method; or "auto", which
            scales the samples to unit length, and chooses lam and how far to thin the affinity.
        norm: the error norm. It, `mask`, `mu0`, `gamma`, `max_iter`, `tol` and `rank` are as in
            `solve`; `phi` is as in `affinity`, and `key` and `n_init` are as in `ncut`.
        affine: whether the subspaces need not pass through 0. It adds a constant row to X.
        max_k: a static bound on k, when k is traced or "auto" (then 20 by default).
        route: "exact", "landmarks" (approximate, with no n x n matrix), or "auto", which takes
            landmarks, with an `ApproximationWarning`, when the exact route exceeds `memory`.
        memory: that budget in bytes; 2e9 by default.
        landmarks: how many; by default 1,000, or 32 a cluster if that is more.
        sharded: whether to split the samples over all devices, on the landmark route.

    Raises:
        ValueError: for bad input. Traced input cannot raise, so `status` reports it instead.
        MemoryError: at once, when the route that was asked for cannot fit.

    >>> X = jnp.array([[1.0, 2.0, 3.0, 0.0, 0.0, 0.0], [0.0, 0.0, 0.0, 1.0, 2.0, -1.0]])
    >>> cluster(X, 2, lam=10.0).labels.tolist()
    [0, 0, 0, 1, 1, 1]
    """
    given, basis = X if isinstance(X, _Decomposed) else (X, None)
    data, used = checks.data(given, mask)
    choose_lam, choose_k = _is_auto("lam", lam), _is_auto("k", k)
    if choose_lam and callable(norm):
        raise ValueError("lam='auto' knows only the built-in norms; pass a number with your prox")
    settings = (1 if choose_lam else lam, mu0, gamma, tol)
    numbers, options = check_settings(data.dtype, settings, norm, rank, max_iter)
    count, bound = checks.cluster_count(1 if choose_k else k, max_k, used)
    if choose_k:
        most = _MOST_CLUSTERS if max_k is None else checks.count("max_k", max_k, low=2)
        bound = min(most, data.shape[1])
    restarts = checks.count("n_init", n_init)
    plan = Plan(options, check_phi(phi), restarts, bound, bool(affine), choose_lam, choose_k)
    plan = choose_route(plan, data, route, memory, landmarks, sharded)
    mesh = all_devices() if sharded else None
    placed = split_columns(data) if sharded else data
    return _cluster(placed, used, basis, count, checks.random_key(key), numbers, plan, mesh)
