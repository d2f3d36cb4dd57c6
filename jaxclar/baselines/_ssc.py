"""Sparse subspace clustering, by its authors' ADMM."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxclar._arrays import loops
from jaxclar._arrays.numerics import divide, length
from jaxclar._penalties.ready_made import soft_threshold
from jaxclar._solver import admm, loop
from jaxclar._solver.admm import Split
from jaxclar._solver.forms import plain_form
from jaxclar._validation.checks import NON_NEGATIVE, POSITIVE, Range
from jaxclar.baselines._frame import Affinity, Footprint, Task, baseline


def _coherence(X: Array, g: Array | None) -> Array:
    """Return the least, over the samples, of the largest |product| with another column."""
    products = jnp.where(jnp.eye(X.shape[1], dtype=bool), 0, jnp.abs(X.T @ X)).max(axis=0)
    if g is not None:
        products = jnp.maximum(products, jnp.abs(X).max(axis=0) / g)
    # A sample that nothing can represent, a zero one above all, would make c zero.
    least = jnp.where(products > 0, products, jnp.inf).min()
    return jnp.where(jnp.isfinite(least), least, 1)


def _sparse_code(
    task: Task, alpha: Array, tol: Array, affine: bool, outliers: bool, published: bool, limit: int
) -> tuple[loop.Run[list[Any]], Array | None]:
    """Return the finished run, whose state is each split's J and Y, and the outlier term E."""
    X, (m, n) = task.X, task.X.shape
    ones, diagonal = task.mask.astype(X.dtype), jnp.eye(n, dtype=bool)
    heaviest = jnp.abs(X).sum(axis=0).max()
    g = alpha / jnp.where(heaviest > 0, heaviest, 1)
    # The dictionary is X beside I / g. Eliminating the second block leaves a ridge regression
    # on X with the weight kappa, to which the affine constraint adds a row of ones.
    kappa = _coherence(X, g) + 1 / g**2 if outliers else _coherence(X, None)

    def stack(top: Array, bottom: Array) -> Array:
        return jnp.vstack([top / kappa**0.5, bottom]) if affine else top / kappa**0.5

    data = plain_form(stack(X, ones))

    # Every penalty is 1. The splits are for C = Z and for the column sums, which are free unless
    # the subspaces are affine. The outliers add one for their coefficients, and one for the fit.
    def least_squares(splits: Any) -> tuple[None, list[Array]]:
        B, sums, *rest = (split.target for split in splits)
        wanted = X - rest[1] - rest[0] / g if outliers else X
        R = stack(wanted, ones + sums)
        Z = B + data.projector @ (R - data.times(B)) if m < n else data.ridge(R, B)
        kept = jnp.where(diagonal, 0, Z) if published else Z
        arguments = [kept, kept.sum(axis=0) - ones if affine else jnp.zeros_like(ones)]
        if outliers:
            XZ = X @ Z
            Z2 = rest[0] + (wanted - XZ) / (kappa * g)
            arguments += [Z2, X - XZ + X * jnp.diag(Z - kept)[None, :] - Z2 / g]
        return None, arguments

    def sparse(A: Array, _: Array) -> Array:
        return soft_threshold(A, alpha)

    def zero(A: Array, _: Array) -> Array:
        return jnp.zeros_like(A)

    proxes = [lambda A, mu: jnp.where(diagonal, 0, sparse(A, mu)), zero, sparse, zero]
    first = [jnp.zeros((n, n), X.dtype), ones, X, X][: 4 if outliers else 2]

    def advance(state: list[Any]) -> tuple[list[Any], Array]:
        splits = [Split(J, Y, 1.0) for J, Y in state]
        _, arguments, splits = admm.step(least_squares, proxes[: len(first)], splits)
        gaps = [A - split.J for A, split in zip(arguments, splits, strict=True)]
        if outliers:
            gaps[3] = divide(length(gaps[3], axis=0), length(X, axis=0))
        return [split[:2] for split in splits], jnp.stack([abs(gap).max() for gap in gaps]).max()

    run = loop.begin([(jnp.zeros_like(A),) * 2 for A in first], task.status, X.dtype)
    run = loop.iterate(run, advance, tol, limit)
    return run, run.state[2][0] / g if outliers else None


def _keep_share(A: Array, share: Array) -> Array:
    """Keep in each column of A >= 0 the fewest largest entries that reach a share of its sum."""

    def bisect(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) / 2
        enough = jnp.where(middle[None, :] <= A, A, 0).sum(axis=0) >= share * A.sum(axis=0)
        return jnp.where(enough, middle, low), jnp.where(enough, high, middle)

    # A search for each column's threshold is many times faster than sorting it.
    rounds, top = jnp.where(share < 1, 32, 0), A.max(axis=0)
    threshold = loops.fori_loop(0, rounds, bisect, (jnp.zeros_like(top), 2 * top))[0]
    return jnp.where(threshold[None, :] <= A, A, 0)


@baseline(Footprint(9, 11, 2), alpha=POSITIVE, share=Range(0, high=1), tol=NON_NEGATIVE)
def ssc(
    task: Task,
    *,
    alpha: Any = 20.0,
    affine: bool = False,
    outliers: bool = False,
    share: Any = 1.0,
    published: bool = False,
    max_iter: int = 200,
    tol: Any = 2e-4,
) -> Affinity:
    """SSC (Elhamifar and Vidal, 2013): minimise |Z|_1 + alpha / (2 c) |X - XZ|_F^2, diag Z = 0.

    c is the least, over the samples, of the largest |x_i'x_j| with another sample.

    Args:
        alpha: the weight of the fit. Its authors use 800 for motion and 20 for faces.
        affine: whether each column of Z sums to 1. Static.
        outliers: replace the squared term by alpha |E|_1 / (largest column l1 norm of X), with
            X = XZ + E. Static.
        share: the share of each column's l1 mass that the affinity keeps; 0.7 for motion.
        published: zero the diagonal after each least-squares step, as the authors' program does.
            The published figures need it, but without `outliers` its limit is not the minimiser.
        max_iter: the most iterations to run. Static. The published figures come from runs that
            stop at 200 (150 for faces), short of the optimum.
        tol: stop when the residuals are below this in every entry.

    >>> ssc(jnp.array([[1.0, 2.0, 0.0, 0.0], [0.0, 0.0, 1.0, 3.0]]), 2).labels.tolist()
    [0, 0, 1, 1]
    """
    run, E = _sparse_code(task, alpha, tol, affine, outliers, published, max_iter)
    C = run.state[0][0]
    kept = _keep_share(jnp.abs(C), share)
    half = divide(kept, kept.max(axis=0, keepdims=True))
    return Affinity(half + half.T, C, E, run.n_iter, run.status)
