"""The automatic rule, for a representation from any method."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxclar._base import checks, meshes, oddities
from jaxclar._base.factors import Spectrum
from jaxclar._base.numerics import divide
from jaxclar._clustering import pipeline
from jaxclar._clustering.arguments import make_settings
from jaxclar._clustering.result import mean_confidence
from jaxclar._graph.affinity import modulus
from jaxclar._graph.ncut import N_INIT, k_in_range
from jaxclar._rule import count, search, sources
from jaxclar._runtime import boundary, memory, padding
from jaxclar._runtime.compilation import compiled
from jaxclar._stages.samples import Samples
from jaxclar._stages.settings import Settings
from jaxclar._status import Status, failed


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


@compiled
def _factors(Z: list[Array], mask: Array) -> tuple[Spectrum, Samples]:
    """K for each Z; and samples of which nothing is known but whether every Z is finite."""
    stack = jnp.where((mask[:, None] & mask[None, :])[None], lax.stop_gradient(jnp.stack(Z)), 0)
    sound = jnp.isfinite(stack).all()
    K = lax.map(lambda A: modulus(divide(A, jnp.abs(A).max())), jnp.where(sound, stack, 0))
    status = jnp.where(sound, int(Status.MAX_ITER), int(Status.INVALID_DATA))
    original = jnp.where(mask, lax.iota(jnp.int32, len(mask)), -1)
    unknown: Any = None
    return K, Samples(unknown, mask, status, unknown, unknown, unknown, original, mask, unknown)


@compiled
def _conclude(
    choice: search.Choice, statuses: Any, mask: Array, k: Array, *, max_k: int
) -> Partition:
    sound = ~failed(jnp.stack(statuses)).any() & k_in_range(k, max_k, mask)
    labels, sure = jnp.where(sound, choice.labels, -1), jnp.where(sound, choice.confidence, jnp.nan)
    chosen, is_signed = jnp.divmod(lax.argmax(choice.information, 0, jnp.int32), 2)
    edges = jnp.where(is_signed, sources.SIGNED.neighbours, sources.SUBSPACE.neighbours)
    return Partition(labels, choice.k, chosen, edges, sure, mean_confidence(sure, labels))


@meshes.in_any_mesh
def _partition(Z: list[Array], X: Array | None, mask: Array, settings: Settings) -> Partition:
    factors, unknown = _factors(Z, mask)
    samples = unknown if X is None else pipeline.prepare_with_basis(X, mask, settings)
    if settings.choose_k:
        counted = count.estimate(samples, settings, factors)
        oddities.review_count(counted.k, counted.cut_short)
        settings = pipeline.with_count(settings, counted.k)
    choice = search.search(sources.for_factors(factors), samples, settings)
    return _conclude(
        choice, [unknown.status, samples.status], mask, settings.k, max_k=settings.max_k
    )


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

    These are the steps that `cluster` takes with lam="auto" once it has a Z.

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
        max_k: the most that k="auto" may answer, 20 by default; or a static bound on a traced k.

    Returns:
        A `Partition`.

    Raises:
        ValueError: for bad input. Traced input that is bad gives labels of -1 instead.

    >>> import jax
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
    return boundary.call(
        _partition, padding.COARSE, Z=matrices, X=data, mask=used, settings=settings
    )
