"""The models whose Z is sparse, or falls into blocks."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxclar import Minimum, affinity, minimise
from jaxclar.models import Task, clusterer, noise
from jaxclar.penalties import (
    Objective,
    entrywise,
    fro,
    l1,
    l21,
    nonnegative,
    nuclear,
    symmetric,
    zero_diagonal,
)


@clusterer
def lrssc(
    task: Task, *, lam: Any = None, sparsity: Any = 0.1, **solver: Any
) -> tuple[Any, Minimum]:
    """LRSSC (Wang, Xu and Leng, 2013): nuclear(Z) + sparsity l1(Z) + lam fro(X - XZ), diag Z = 0.

    The affinity is |Z| + |Z'|.

    Args:
        lam: the weight of the error; by default from the `noise`.
        sparsity: the weight of l1.

    >>> lrssc(jnp.kron(jnp.eye(2), jnp.array([[1.0, 2.0, 3.0]])), 2).labels.tolist()
    [0, 0, 0, 1, 1, 1]
    """
    X, n, size = task.X, len(task.mask), noise(task.X, task.k)
    lam = 1 / (2 * size.spectral**2) + sparsity * _sparse_weight(task) if lam is None else lam

    def objective(Z: Array) -> Objective:
        return nuclear(Z) + sparsity * l1(Z) + lam * fro(X - X @ Z) + zero_diagonal(Z)

    sol = minimise(objective, dict(Z=task.zeros(n, n)), **solver)
    return affinity(sol.variables["Z"], kind="absolute"), sol


def _sparse_weight(task: Task) -> Array:
    """Under l1 a sample stops drawing on the others once its error has the length 1 / (2 lam)."""
    typical = jnp.linalg.norm(task.X) / task.mask.sum().astype(task.X.dtype) ** 0.5
    return 2 / (noise(task.X, task.k).sample * jnp.where(typical > 0, typical, 1))


@clusterer
def osc(task: Task, *, lam: Any = None, order: Any = 1.0, **solver: Any) -> tuple[Any, Minimum]:
    """OSC (Tierney, Gao and Guo, 2014): l1(Z) + order l21(the steps of Z) + lam fro(X - XZ).

    It is for samples in sequence, such as frames: a step is a column of Z less the one before. The
    diagonal of Z is zero, and the affinity is |Z| + |Z'|.

    Args:
        lam: the weight of the error; by default from the `noise`.
        order: the weight of the steps.

    >>> osc(jnp.kron(jnp.eye(2), jnp.array([[1.0, 2.0, 3.0]])), 2).labels.tolist()
    [0, 0, 0, 1, 1, 1]
    """
    X, n, is_step = task.X, len(task.mask), (task.mask[1:] & task.mask[:-1])[None]
    lam = _sparse_weight(task) if lam is None else lam

    def objective(Z: Array) -> Objective:
        steps = jnp.diff(Z, axis=1) * is_step.astype(Z.dtype)
        return l1(Z) + order * l21(steps) + lam * fro(X - X @ Z) + zero_diagonal(Z)

    sol = minimise(objective, dict(Z=task.zeros(n, n)), **solver)
    return affinity(sol.variables["Z"], kind="absolute"), sol


def _weighted_l1(weights: Array) -> Any:
    return entrywise(lambda e, W: W * e, weights)


@clusterer
def bdr(
    task: Task, *, lam: Any = None, blocks: Any = 0.1, rounds: int = 20, **solver: Any
) -> tuple[Any, Minimum]:
    """BDR (Lu et al., 2019): lam fro(X - XZ) + fro(Z - B) + blocks (B's distance from k blocks).

    B is symmetric and non-negative, with a zero diagonal. Its distance is the sum of the k smallest
    eigenvalues of its Laplacian. With their eigenvectors fixed that is a weighted l1 norm, so the
    model alternates between those and a convex problem. That also pays fro(B - the last B), which
    makes its minimum unique and vanishes once B settles. The affinity is |Z| + |Z'|.

    Args:
        lam: the weight of the error; by default from the `noise`.
        blocks: the weight of the distance.
        rounds: how often the eigenvectors are renewed. Static.

    >>> bdr(jnp.kron(jnp.eye(2), jnp.array([[1.0, 2.0, 3.0]])), 2).labels.tolist()
    [0, 0, 0, 1, 1, 1]
    """
    X, n = task.X, len(task.mask)
    lam = 0.1 / noise(X, task.k).spectral ** 2 if lam is None else lam

    def objective(Z: Array, B: Array, apart: Array, last: Array) -> Objective:
        allowed = symmetric(B) + nonnegative(B) + zero_diagonal(B)
        blocky = blocks * _weighted_l1(apart)(B)
        return lam * fro(X - X @ Z) + fro(Z - B) + blocky + allowed + fro(B - last)

    def alternate(_: Array, sol: Minimum) -> Minimum:
        B = jnp.maximum(sol.variables["B"], 0)
        degrees = jnp.where(task.mask, B.sum(axis=0), n)  # so that padding is no block of its own
        U = jnp.linalg.eigh(jnp.diag(degrees) - B)[1][:, : task.max_k]
        U = jnp.where(jnp.arange(task.max_k)[None] < task.k, U, 0)
        apart = ((U[:, None] - U[None]) ** 2).sum(axis=2) / 2
        return minimise(objective, sol, dict(apart=apart, last=B), **solver)

    zero = task.zeros(n, n)
    first = minimise(objective, dict(Z=zero, B=zero), dict(apart=zero, last=zero), **solver)
    sol = lax.fori_loop(0, rounds, alternate, first)
    return affinity(sol.variables["Z"], kind="absolute"), sol


@clusterer
def s3c(
    task: Task, *, lam: Any = None, between: Any = 1.0, rounds: int = 3, **solver: Any
) -> tuple[Any, Minimum]:
    """S3C (Li and Vidal, 2015): SSC, whose l1 weighs more between the clusters of the last round.

    It minimises l1(W * Z) + lam fro(X - XZ) with a zero diagonal, and cuts |Z| + |Z'|, in turn.

    Args:
        lam: the weight of the error; by default from the `noise`.
        between: what W adds to 1 between two clusters.
        rounds: how often W is renewed. Static.

    >>> s3c(jnp.kron(jnp.eye(2), jnp.array([[1.0, 2.0, 3.0]])), 2).labels.tolist()
    [0, 0, 0, 1, 1, 1]
    """
    X, zero = task.X, task.zeros(len(task.mask), len(task.mask))
    lam = _sparse_weight(task) if lam is None else lam

    def objective(Z: Array, W: Array) -> Objective:
        return _weighted_l1(W)(Z) + lam * fro(X - X @ Z) + zero_diagonal(Z)

    def alternate(_: Array, sol: Minimum) -> Minimum:
        labels = task.cut(affinity(sol.variables["Z"], kind="absolute"))
        W = jnp.where(labels[:, None] == labels[None], 1, 1 + between)
        return minimise(objective, sol, dict(W=W), **solver)

    first = minimise(objective, dict(Z=zero), dict(W=zero + 1), **solver)
    sol = lax.fori_loop(0, rounds, alternate, first)
    return affinity(sol.variables["Z"], kind="absolute"), sol
