"""The automatic rule, for a representation from any method."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxclar._auto import confidence, count, rule
from jaxclar._auto.choice import choose
from jaxclar._auto.scoring import evidence
from jaxclar._base import checks, padding
from jaxclar._base.factors import Spectrum
from jaxclar._base.numerics import divide
from jaxclar._clustering import oddities
from jaxclar._clustering.arguments import check_k
from jaxclar._graph.affinity import check_phi, modulus
from jaxclar._graph.ncut import N_INIT, k_in_range
from jaxclar._runtime import host, memory
from jaxclar._runtime.compilation import compiled
from jaxclar._stages.plan import Cutting, Frame
from jaxclar._stages.samples import prepare
from jaxclar._status import failed


class Partition(NamedTuple):
    """The result of `partition`.

    Attributes:
        labels: (n,), the cluster of each sample; -1 on padding, and everywhere after a failure.
        k: the number of clusters, as given or as estimated.
        chosen: the position in the list of the Z that won.
        neighbours: how many edges each sample kept; 0 for the whole affinity.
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


@compiled()
def _factors(matrices: list[Array], mask: Array) -> tuple[Spectrum, Array, Array]:
    """K for each Z, `Samples.original` with no copies known, and whether all is well."""
    Z = jnp.where((mask[:, None] & mask[None, :])[None], lax.stop_gradient(jnp.stack(matrices)), 0)
    sound = jnp.isfinite(Z).all()
    K = lax.map(lambda A: modulus(divide(A, jnp.abs(A).max())), jnp.where(sound, Z, 0))
    return K._replace(mask=mask), jnp.where(mask, lax.iota(jnp.int32, len(mask)), -1), sound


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
    """Cluster by a representation of your own: thin its affinity, cut it, and keep the best cut.

    These are the steps that `cluster` takes with lam="auto", and they earn most of its accuracy.
    `k`, `key`, `mask`, `phi`, `n_init`, `min_k` and `max_k` are as in `cluster`.

    Args:
        Z: an (n, n) matrix of any scale for which X is near XZ, or the result of `solve` or of a
            baseline. Give a list of them, such as one for each setting, to have the best chosen.
        X: the data, (m, n). With them, copies count once, and where the data have little noise
            the choice also asks how well each partition's subspaces fit.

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
    n, (number, least, bound) = len(used), check_k(k, min_k, max_k, used)
    key, data = checks.random_key(key), None if X is None else checks.matrix("X", X)
    if data is not None and data.shape[1] != n:
        raise ValueError(f"X must have a column for each of the {n} rows of Z, got {data.shape}")
    if data is not None:
        checks.entries("X", data, used)
    needed = (8 + 3 * len(matrices)) * n * n * matrices[0].dtype.itemsize
    memory.require(needed, f"partition on {n:,} samples", "use fewer samples or matrices")
    if host.may_pad(matrices, used, number, key, data):
        size, bound = padding.rung(n, padding.COARSE.samples), padding.cluster_bound(bound)
        matrices, used = (
            [padding.pad(A, (size, size)) for A in matrices],
            padding.pad(used, (size,)),
        )
        data = (
            None
            if data is None
            else padding.pad(data, padding.padded_shape(data.shape, padding.COARSE))
        )
    cutting = Cutting(bound, check_phi(phi), checks.count("n_init", n_init))

    with host.one_blas_thread(host.is_eager(matrices)):
        (factors, original, sound), facts = _factors(matrices, used), None
        if data is not None:
            samples = prepare(data, used, number, Frame(False, True, True))
            original, sound = samples.original, sound & ~failed(samples.status)
        if isinstance(k, str):
            active = original == jnp.arange(len(used))
            number, cut_short = count.estimate(factors, None, active, (least, number), cutting)
            oddities.review_count(number, cut_short)
        if data is not None:
            facts = evidence(samples, number, bound)
        recipes = rule.for_styles(len(matrices), len(used))
        choice = host.wait(choose(factors, recipes, facts, original, number, key, cutting))
    sound &= k_in_range(jnp.asarray(number), bound, used)
    labels, sure = jnp.where(sound, choice.labels, -1), jnp.where(sound, choice.confidence, jnp.nan)  # type: ignore[arg-type]
    trust, edges = confidence.trust(sure, labels), choice.style.count
    return Partition(
        padding.crop(labels, (n,)), choice.k, choice.point, edges, padding.crop(sure, (n,)), trust
    )
