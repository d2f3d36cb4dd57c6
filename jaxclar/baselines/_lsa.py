"""Local subspace affinity."""

import jax.numpy as jnp
from jax import Array, lax

from jaxclar._arrays import loops
from jaxclar._arrays.factors import decompose
from jaxclar._arrays.numerics import epsilon, inverse_root, unit_rows
from jaxclar.baselines._frame import Affinity, Footprint, Task, baseline


def _local_bases(points: Array, mask: Array, neighbours: int, dim: int) -> Array:
    """Return the leading directions of each unit point and its neighbours, (n, dim, d)."""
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


@baseline(Footprint(7, 3, 18))
def lsa(task: Task, *, neighbours: int = 8, dim: int = 4, project: int | None = None) -> Affinity:
    """LSA (Yan and Pollefeys, 2006): W = exp(-sum of sin^2 of the angles of local subspaces).

    `neighbours`, `dim` and `project` are static.

    Args:
        neighbours: how many nearest points, by angle, join a point to define its subspace.
        dim: the dimension of each local subspace.
        project: if given, each sample is first replaced by its row of the `project * k` leading
            right singular vectors of X. Motion uses 4.

    >>> X = jnp.array([[1.0, 2.0, 0.0, 0.0], [0.0, 0.0, 1.0, 3.0]])
    >>> lsa(X, 2, neighbours=1, dim=1).labels.tolist()
    [0, 0, 1, 1]
    """
    if dim > neighbours + 1:
        raise ValueError(f"dim must be at most neighbours + 1 = {neighbours + 1}, got {dim}")
    X = task.X
    points = X.T
    if project is not None:
        basis = decompose(X, task.mask)
        s, V = basis.s[: project * task.max_k], basis.V[:, : project * task.max_k]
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
    return Affinity(jnp.exp(overlap - dim))
