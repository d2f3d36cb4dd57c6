"""Local subspace affinity."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxclar._arrays import loops
from jaxclar._arrays.factors import decompose
from jaxclar._arrays.numerics import epsilon, inverse_root, unit_rows
from jaxclar._validation import checks
from jaxclar.baselines._shared import (
    BaselineClustering,
    Task,
    check_task,
    direct,
    finish,
    launch,
    screen_task,
)


def _local_bases(points: Array, mask: Array, neighbours: int, dim: int) -> Array:
    """(n, dim, d): the leading directions of each unit point and its nearest neighbours."""
    closeness = jnp.where(mask[None, :], jnp.abs(points @ points.T), -1)
    patches = points[lax.top_k(closeness, min(neighbours + 1, len(points)))[1]]
    # One at a time on a CPU, where a batched LAPACK call on several devices can deadlock.
    t, Q = lax.platform_dependent(
        patches @ patches.mT,
        cpu=lambda G: lax.map(jnp.linalg.eigh, G),
        default=jnp.linalg.eigh,
    )
    t, Q = t[:, -dim:], Q[:, :, -dim:]
    # A patch of lower rank keeps only the directions that it has.
    scale = inverse_root(jnp.where(t > 64 * epsilon(t) * t[:, -1:], t, 0))
    return (Q * scale[:, None, :]).mT @ patches


def _lsa(
    task: Task, *, max_k: int, neighbours: int, dim: int, project: int | None
) -> BaselineClustering:
    X, status = screen_task(task, max_k, {})
    points = X.T
    if project is not None:
        basis = decompose(X, task.mask)
        s, V = basis.s[: project * max_k], basis.V[:, : project * max_k]
        kept = (jnp.arange(len(s)) < project * task.k) & (s > 64 * epsilon(s) * s[0])
        points = jnp.where(kept[None, :], V, 0)
    elif X.shape[0] > X.shape[1]:
        points = jnp.linalg.qr(X, mode="r").T  # the same angles in fewer coordinates
    bases = _local_bases(unit_rows(points), task.mask, neighbours, dim)
    n, found, d = bases.shape
    if d < 2 * found * found:  # then |B_i'B_j|^2 is cheaper as a product of the projectors
        projectors = (bases.mT @ bases).reshape(n, d * d)
        overlap = projectors @ projectors.T
    else:
        flat, size = bases.reshape(n * found, d), max(n // found**2, 1)

        def block(some: Array) -> Array:
            products = some.reshape(-1, d) @ flat.T
            return jnp.sum(products.reshape(-1, found, n, found) ** 2, axis=(1, 3))

        overlap = loops.by_blocks(block, bases, size)
    return finish(task, max_k, jnp.exp(overlap - dim), direct(status))


def lsa(
    X: ArrayLike,
    k: ArrayLike,
    *,
    key: Array | None = None,
    neighbours: int = 8,
    dim: int = 4,
    project: int | None = None,
    mask: ArrayLike | None = None,
    max_k: int | None = None,
) -> BaselineClustering:
    """LSA (Yan and Pollefeys, 2006): W = exp(-sum of sin^2 of the angles of local subspaces).

    `neighbours`, `dim` and `project` are static.

    Args:
        X: the data, (m, n), with samples as columns.
        k: the number of clusters.
        neighbours: how many nearest points, by angle, join a point to define its subspace.
        dim: the dimension of each local subspace.
        project: if given, each sample is first replaced by its row of the `project * k` leading
            right singular vectors of X. Motion uses 4.
        key: seeds the cut; `jax.random.key(0)` by default.
        mask: (n,), true for samples and false for padding.
        max_k: a static bound on a traced k.

    Returns:
        A `BaselineClustering`.

    Raises:
        ValueError: for bad input. Traced input cannot raise, so `status` reports it instead.
        MemoryError: at once, when the (n, n) matrices cannot fit.

    >>> X = jnp.array([[1.0, 2.0, 0.0, 0.0], [0.0, 0.0, 1.0, 3.0]])
    >>> lsa(X, 2, neighbours=1, dim=1).labels.tolist()
    [0, 0, 1, 1]
    """
    neighbours, dim = checks.count("neighbours", neighbours), checks.count("dim", dim)
    if dim > neighbours + 1:
        raise ValueError(f"dim must be at most neighbours + 1 = {neighbours + 1}, got {dim}")
    task, bound = check_task(X, k, key, mask, max_k, {}, (7, 3, neighbours + 2 * dim + 2))
    project = None if project is None else checks.count("project", project)
    return launch(_lsa, task, bound, neighbours=neighbours, dim=dim, project=project)
