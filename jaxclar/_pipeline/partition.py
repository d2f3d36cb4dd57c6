"""The automatic rule, for a representation from any method."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxclar._arrays import loops
from jaxclar._arrays.backend import namespace, stop_gradient
from jaxclar._arrays.factors import Spectrum, modulus
from jaxclar._arrays.numerics import divide
from jaxclar._consensus.decide import by_own_factors
from jaxclar._graph.ncut import N_INIT, k_in_range
from jaxclar._pipeline import pipeline
from jaxclar._pipeline.arguments import make_settings
from jaxclar._pipeline.asking import ask
from jaxclar._pipeline.result import mean_confidence
from jaxclar._pipeline.settings import Settings
from jaxclar._runtime import host, memory
from jaxclar._runtime.compilation import compiled, if_large, never
from jaxclar._samples.prepare import unseen
from jaxclar._status import Status, first_status
from jaxclar._validation import checks, oddities


class Partition(NamedTuple):
    """The result of `partition`.

    Attributes:
        labels: (n,), the cluster of each sample; -1 on padding, and everywhere after a failure.
        k: the number of clusters, as given or as estimated.
        chosen: the position in the list of the Z whose graph the labels explain best.
        neighbours: how many edges each sample kept in that graph.
        confidence: (n,), how sure each label is, from 0 to 1.
        trust: the mean of `confidence`.
    """

    labels: Array
    k: Array
    chosen: Array
    neighbours: Array
    confidence: Array
    trust: Array


def _matrices(Z: Any, mask: Any) -> tuple[list[Any], Any]:
    listed = isinstance(Z, (list, tuple)) and not hasattr(Z, "Z")
    if listed and len(Z) and not hasattr(Z[0], "Z") and np.ndim(Z[0]) == 1:
        listed = False  # one matrix, as nested lists
    given = list(Z) if listed or getattr(Z, "ndim", 2) == 3 else [Z]
    if not given:
        raise ValueError("Z is an empty list")
    matrices = []
    for one in given:
        if hasattr(one, "Z"):
            one = one.affinity if one.Z is None else one.Z
        matrices.append(checks.square("Z", one.toarray() if hasattr(one, "toarray") else one))
    if len({A.shape for A in matrices}) > 1:
        raise ValueError(f"every Z must have one shape, got {[A.shape for A in matrices]}")
    used = checks.sample_mask(mask, len(matrices[0]))
    for A in matrices:
        checks.entries("Z", A, used[:, None] & used[None, :])
    return matrices, used


@functools.partial(compiled, pays=if_large)
def _factors(Z: list[Array], mask: Array) -> tuple[Spectrum, Array]:
    """Return K for each Z, with a largest eigenvalue of 1, and whether all are finite."""
    xp = namespace(Z)
    stack = xp.where((mask[:, None] & mask[None, :])[None], stop_gradient(xp.stack(Z)), 0)
    is_finite = xp.isfinite(stack).all()
    K = loops.each(lambda A: modulus(divide(A, abs(A).max())), xp.where(is_finite, stack, 0))
    return K._replace(values=divide(K.values, K.values[:, :1])), is_finite


@functools.partial(compiled, pays=never)
def _partition(
    Z: list[Array], X: Array | None, mask: Array, settings: Settings
) -> tuple[Partition, Any]:
    stack, is_finite = _factors(Z, mask)
    samples = unseen(mask) if X is None else pipeline.prepare_with_basis(X, mask, settings)
    sound = is_finite & (settings.choose_k | k_in_range(settings.k, settings.max_k, mask))
    status = first_status((~sound, Status.INVALID_DATA), default=samples.status)
    factors = [Spectrum(*(A[i] for A in stack)) for i in range(len(Z))]
    found = ask(by_own_factors, samples._replace(status=status), settings, factors, X is not None)
    trust = mean_confidence(found.confidence, found.labels)
    cut_short = found.estimate is not None and found.estimate.cut_short
    fields: Any = found.labels, found.k, found.best, found.neighbours, found.confidence, trust
    return Partition(*fields), cut_short


def partition(
    Z: Any,
    k: ArrayLike | str,
    *,
    X: ArrayLike | None = None,
    key: Array | None = None,
    mask: ArrayLike | None = None,
    phi: float = 2,
    n_init: int = N_INIT,
    min_k: int = 1,
    max_k: int | None = None,
) -> Partition:
    """Cluster by a representation of your own: thin its affinity, cut it, and let the cuts vote.

    This is the search that `cluster` runs with lam="auto". Its graphs are an unsigned and a signed
    one for each of your Z, in place of those from the views of the data.

    Args:
        Z: an (n, n) matrix of any scale for which X is near XZ, or the result of `solve` or of a
            baseline. Give a list of them, such as one for each setting, to have all of them vote.
        k: the number of clusters, or "auto" to estimate it.
        X: the data, (m, n). With them, copies count once, and where the data lie close to
            subspaces the best fit of those decides.
        key: seeds the cuts; `jax.random.key(0)` by default.
        mask: (n,), true for samples and false for padding.
        phi: the sharpness of the affinity, as in `affinity`.
        n_init: each cut gets one k-means restart for every 20.
        min_k: the least that k="auto" may answer.
        max_k: the most that k="auto" may answer, or a static bound on a traced k.

    Returns:
        A `Partition`.

    Raises:
        ValueError: for bad input. Traced input that is bad gives labels of -1 instead.

    >>> import jax, jax.numpy as jnp
    >>> from jaxclar import clustering_error, union_of_subspaces
    >>> X, truth = union_of_subspaces(jax.random.key(0), noise=0.1)
    >>> ridge = [jnp.linalg.solve(X.T @ X + c * jnp.eye(150), X.T @ X) for c in (0.1, 1, 10)]
    >>> clustering_error(truth, partition(ridge, 3).labels)
    0.0
    """
    matrices, used = _matrices(Z, mask)
    n, data = len(used), None if X is None else checks.matrix("X", X)
    if data is not None and data.shape[1] != n:
        raise ValueError(f"X must have a column for each of the {n} rows of Z, got {data.shape}")
    if data is not None:
        checks.entries("X", data, used)
    needed = (8 + 3 * len(matrices)) * n * n * matrices[0].dtype.itemsize
    memory.require(needed, f"partition on {n:,} samples", "use fewer samples or matrices")
    named: dict[str, Any] = dict(key=key, phi=phi, n_init=n_init, min_k=min_k, max_k=max_k)
    settings = make_settings(matrices[0] if data is None else data, used, k, route=None, **named)
    found, cut_short = _partition(matrices, data, used, settings)
    oddities.review_count(found.k, cut_short)
    return host.as_result(found)
