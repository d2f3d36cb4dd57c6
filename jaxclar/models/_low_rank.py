"""The models whose Z has a low rank, or is smooth."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxclar import Minimum, affinity, minimise
from jaxclar.models import Task, clusterer, noise
from jaxclar.penalties import (
    Objective,
    fro,
    graph,
    l1,
    l21,
    nuclear,
    semidefinite,
    truncated_nuclear,
)


@clusterer
def latent_lrr(task: Task, *, lam: Any = None, **solver: Any) -> tuple[Any, Minimum]:
    """Latent LRR (Liu and Yan, 2011): nuclear(Z) + nuclear(L) + lam l1(X - XZ - LX).

    The affinity is |Z| + |Z'|. L is m x m, so reduce data of many thousands of features first.

    Args:
        lam: the weight of the error; by default from the `noise`.

    >>> latent_lrr(jnp.kron(jnp.eye(2), jnp.array([[1.0, 2.0, 3.0]])), 2).Z.shape
    (6, 6)
    """
    X, (m, n), size = task.X, task.X.shape, noise(task.X, task.k)
    lam = size.entry / size.spectral**2 if lam is None else lam

    def objective(Z: Array, L: Array) -> Objective:
        return nuclear(Z) + nuclear(L) + lam * l1(X - X @ Z - L @ X)

    sol = minimise(objective, dict(Z=task.zeros(n, n), L=task.zeros(m, m)), **solver)
    return affinity(sol.variables["Z"], kind="absolute"), sol


@clusterer
def psd_lrr(task: Task, *, lam: Any = None, **solver: Any) -> tuple[Any, Minimum]:
    """LRR-PSD (Ni et al., 2010): nuclear(Z) + lam l21(X - XZ), with Z positive semidefinite.

    The affinity is |Z| + |Z'|.

    Args:
        lam: the weight of the error; by default from the `noise`.

    >>> psd_lrr(jnp.kron(jnp.eye(2), jnp.array([[1.0, 2.0, 3.0]])), 2).labels.tolist()
    [0, 0, 0, 1, 1, 1]
    """
    X, n, size = task.X, len(task.mask), noise(task.X, task.k)
    lam = size.sample / size.spectral**2 if lam is None else lam

    def objective(Z: Array) -> Objective:
        return nuclear(Z) + lam * l21(X - X @ Z) + semidefinite(Z)

    sol = minimise(objective, dict(Z=task.zeros(n, n)), **solver)
    return affinity(sol.variables["Z"], kind="absolute"), sol


@clusterer
def truncated_lrr(
    task: Task, *, lam: Any = None, free: Any = None, **solver: Any
) -> tuple[Any, Minimum]:
    """Truncated LRR: the singular values of Z beyond the first few + lam l21(X - XZ).

    It is not convex. The affinity is LRR's, but between the columns of Z. Its rows would not serve,
    since Z can spend its free directions on single samples, which then stand alone.

    Args:
        lam: the weight of the error; by default from the `noise`.
        free: how many singular values cost nothing; by default those before the `noise`, up to an
            eighth of the samples. Among equal singular values the iteration may not converge.

    >>> truncated_lrr(jnp.kron(jnp.eye(2), jnp.array([[1.0, 2.0, 3.0]])), 2).labels.tolist()
    [0, 0, 0, 1, 1, 1]
    """
    X, n, size = task.X, len(task.mask), noise(task.X, task.k)
    lam = size.sample / size.spectral**2 if lam is None else lam
    free = jnp.minimum(size.signal, task.mask.sum() // 8) if free is None else free

    def objective(Z: Array) -> Objective:
        return truncated_nuclear(free)(Z) + lam * l21(X - X @ Z)

    sol = minimise(objective, dict(Z=task.zeros(n, n)), **solver)
    return affinity(sol.variables["Z"].T), sol


@clusterer(square=False)
def anchor_lrr(
    task: Task, *, lam: Any = None, anchors: int = 200, **solver: Any
) -> tuple[Any, Minimum]:
    """Anchor LRR: nuclear(Z) + lam l21(X - AZ), for some samples A that are drawn by the key.

    Its time and memory are in proportion to n. Z is (anchors, n), and it cuts an `AnchorGraph`.

    Args:
        lam: the weight of the error; by default from the `noise`.
        anchors: how many, up to half of the samples. Static.

    >>> anchor_lrr(jnp.kron(jnp.eye(2), jnp.arange(1.0, 9)[None]), 2).Z.shape
    (8, 16)
    """
    X, n, size = task.X, len(task.mask), noise(task.X, task.k)
    A = task.draw(anchors)
    lam = size.sample / (size.spectral * noise(A, task.k).spectral) if lam is None else lam

    def objective(Z: Array) -> Objective:
        return nuclear(Z) + lam * l21(X - A @ Z)

    sol = minimise(objective, dict(Z=task.zeros(A.shape[1], n)), **solver)
    return affinity(sol.variables["Z"]), sol


@clusterer
def smr(
    task: Task, *, lam: Any = None, neighbours: int = 4, power: Any = 2.0, **solver: Any
) -> tuple[Any, Minimum]:
    """SMR (Hu et al., 2014): tr(Z L Z') + lam fro(X - XZ), for the Laplacian of the neighbours.

    As in its authors' program, L has 0.01 added to its diagonal. The affinity is a power of the
    absolute cosines between the columns of Z.

    Args:
        lam: the weight of the error; by default from the `noise`.
        neighbours: how many each sample has, by their absolute cosines. Static.
        power: that of the affinity.

    >>> smr(jnp.kron(jnp.eye(2), jnp.array([[1.0, 2.0, 3.0]])), 2).labels.tolist()
    [0, 0, 0, 1, 1, 1]
    """
    X, n = task.X, len(task.mask)
    lam = 1 / noise(X, task.k).spectral ** 2 if lam is None else lam
    near = graph(affinity(X.T @ X, kind="absolute", keep=neighbours) > 0)

    def objective(Z: Array) -> Objective:
        return near(Z) + 0.01 * fro(Z) + lam * fro(X - X @ Z)

    sol = minimise(objective, dict(Z=task.zeros(n, n)), **solver)
    Z = sol.variables["Z"]
    unit = Z / jnp.maximum(jnp.linalg.norm(Z, axis=0), 1e-12)[None]
    return abs(unit.T @ unit) ** power, sol
