"""Filling the gaps in data."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxclar._base import checks, loops, padding
from jaxclar._base.numerics import divide, full_precision, root, svd
from jaxclar._base.warning import warn
from jaxclar._recovery import gaps
from jaxclar._recovery.reweighting import first_eps, next_eps, settle, variance, weights
from jaxclar._runtime import host, memory
from jaxclar._runtime.compilation import compiled
from jaxclar._solver import loop
from jaxclar._status import Status, failed, first_status

MAX_ITER, TOL = 200, 0.25
_STEPS = 4  # of conjugate gradients in a round
_MOMENTUM = 0.6


class Completion(NamedTuple):
    """The result of `complete`.

    Attributes:
        X: (m, n), the observed entries as they were, and the gaps filled; NaN after a failure.
        converged: whether the filled entries stopped moving.
        n_iter: how many rounds ran.
        status: a `Status` value.
    """

    X: Array
    converged: Array
    n_iter: Array
    status: Array


def _sizes(X: Array, observed: Array) -> Array:
    """The root mean square of each sample's observed entries, (1, n)."""
    top = jax.lax.stop_gradient(jnp.abs(X).max(axis=0, keepdims=True))
    squares = jnp.sum(divide(X, top) ** 2, axis=0, keepdims=True)
    return top * root(divide(squares, observed.sum(axis=0, keepdims=True, dtype=X.dtype)))


def _minimise(
    G: Array, observed: Array, tol: Array, status: Array, max_iter: int, reversible: bool
) -> loop.Run[Any]:
    """The rounds, for a G with no more rows than columns. Empty rows and columns stay zero."""
    rows, columns = observed.any(axis=1), observed.any(axis=0)
    free = ~observed & rows[:, None] & columns[None, :]
    known, unknown, p, q = (a.sum(dtype=G.dtype) for a in (observed, free, rows, columns))
    G = jnp.where(observed | free, G, 0)
    energy = jnp.sum(G * G)

    def advance(state: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array, Array], Array]:
        G, before, eps = state
        ahead = G + _MOMENTUM * (G - before)
        P = weights(ahead, eps)
        new, left = settle(functools.partial(jnp.matmul, P), ahead, free, _STEPS)
        noise = variance(jnp.sum(left * left), len(P) - jnp.trace(P), known, p, q)
        lower = next_eps(eps, noise, jnp.maximum(p, q), energy)
        moved = root(divide(jnp.sum((new - G) ** 2) * jnp.maximum(p, q), unknown * eps))
        return (new, G, lower), jnp.where(unknown > 0, jnp.maximum(moved, 2 * (1 - lower / eps)), 0)

    run = loop.begin((G, G, first_eps(energy)), status, G.dtype)
    return loop.iterate(
        run, advance, tol, max_iter, block=loops.block_size(max_iter) if reversible else None
    )


def _fill(max_iter: int, X: Array, observed: Array, tol: Array, reversible: bool) -> Completion:
    X, status = checks.screen(jnp.where(observed, X, 0), observed.any(axis=0), tol >= 0)
    sizes = _sizes(X, observed)
    G = divide(X, sizes)  # so that every sample counts alike, however large
    useful = observed & (sizes > 0)
    means = divide(G.sum(axis=1, keepdims=True), useful.sum(axis=1, keepdims=True, dtype=G.dtype))
    turn = jnp.transpose if X.shape[0] > X.shape[1] else jnp.asarray
    start = jnp.where(observed, G, means)
    run = _minimise(turn(start), turn(useful), tol, status, max_iter, reversible)
    filled = jnp.where(observed, X, turn(run.state[0]) * sizes)
    lost = ~jnp.isfinite(filled).all() & ~failed(run.status)
    status = first_status((lost, Status.DIVERGED), default=run.status)
    converged = status == int(Status.CONVERGED)
    return Completion(jnp.where(failed(status), jnp.nan, filled), converged, run.n_iter, status)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _complete(max_iter: int, X: Array, observed: Array, tol: Array) -> Completion:
    return _fill(max_iter, X, observed, tol, False)


@_complete.defjvp
@full_precision
def _complete_jvp(max_iter: int, primals: Any, tangents: Any) -> Any:
    X, observed, tol = primals
    return jax.jvp(lambda X: _fill(max_iter, X, observed, tol, True), (X,), tangents[:1])


@compiled("max_iter")
def _program(X: Array, observed: Array, tol: Array, max_iter: int) -> Completion:
    return _complete(max_iter, X, observed, tol)


def completion_bytes(shape: tuple[int, ...], dtype: Any) -> int:
    """An estimate of the peak memory."""
    m, n = shape
    copies = 14
    return copies * (m * n + min(m, n) ** 2 // 2) * jnp.dtype(dtype).itemsize


def complete_checked(X: Any, observed: Any, tol: Any = TOL, max_iter: int = MAX_ITER) -> Completion:
    """`complete`, for arguments that have been through the checks."""
    memory.require(
        completion_bytes(X.shape, X.dtype),
        f"filling the gaps in {X.shape[1]:,} samples",
        "fit a subset, and predict the rest in parts",
    )
    tol = checks.number("tol", tol, checks.NON_NEGATIVE, X.dtype)
    if not host.may_pad(X, observed, tol):
        return _program(X, observed, tol, max_iter)
    shape = padding.padded_shape(X.shape, padding.COARSE)
    with host.one_blas_thread():
        found = host.wait(
            _program(padding.pad(X, shape), padding.pad(observed, shape), tol, max_iter)
        )
    return found._replace(X=padding.crop(found.X, X.shape))


def complete(
    X: ArrayLike,
    observed: ArrayLike | None = None,
    *,
    max_iter: int = MAX_ITER,
    tol: ArrayLike = TOL,
) -> Completion:
    """Fill the gaps in X so that its rank is as low as can be, as LogDet measures it.

    It minimises logdet(X X' + eps I) over the missing entries, with the samples scaled to one
    size. eps falls to the level of the noise by itself, so there is nothing to tune. The result
    has derivatives in the observed entries: those of the rounds that ran.

    Args:
        X: the data, (m, n), with samples as columns. What stands in a gap is never read.
        observed: (m, n), false in the gaps. By default the gaps are the entries that are NaN, or
            masked in a masked array. A sample or feature that is all gaps is filled with zeros.
        max_iter: the most rounds to run. Static.
        tol: stop when a round moves the filled entries by less than this share of the noise.

    Returns:
        A `Completion`.

    Raises:
        ValueError: if an observed entry is not finite, or nothing is observed. Traced input cannot
            raise, so `status` reports it instead.
        MemoryError: at once, when the work cannot fit.

    >>> X = jnp.outer(jnp.arange(1.0, 7), jnp.arange(1.0, 9))
    >>> found = complete(X.at[1, 2].set(jnp.nan))
    >>> round(float(found.X[1, 2]), 2), bool(found.converged)
    (6.0, True)
    """
    data, seen, used = gaps.check(X, gaps.UNMARKED if observed is None else observed, None)
    gaps.review(seen, used)
    return complete_checked(data, seen, tol, checks.count("max_iter", max_iter))


def fill_gaps(X: Any, observed: Any, mask: Any, where: str = "") -> tuple[Array, Any]:
    """The completed data; and those to cluster, in which a sample that has too little is zero."""
    gaps.review(observed, mask, where=where)
    found, few = complete_checked(X, observed), gaps.scarce(observed)[None, :]
    if not checks.is_concrete(found.X):
        return found.X, jnp.where(few, 0, found.X)
    if not found.converged:
        warn(f"{where}the filled entries were still moving after {found.n_iter} rounds")
    return found.X, np.where(few, 0, found.X)


class Filler(NamedTuple):
    """P = I - U diag(shares) U' of some data without gaps, to fill those of other samples."""

    U: Array
    shares: Array


@compiled()
def make_filler(X: Array) -> Filler:
    """Zero rows and columns count as padding."""
    G = divide(X, _sizes(X, jnp.ones(X.shape, bool)))
    p, q = ((G != 0).any(axis=axis).sum(dtype=G.dtype) for axis in (1, 0))
    U, s, _ = svd(G)
    t = s * s

    def lower(_: Array, eps: Array) -> Array:
        left = eps / (t + eps)
        noise = variance(jnp.sum(t * left**2), jnp.sum(1 - left), p * q, p, q)
        return next_eps(eps, noise, jnp.maximum(p, q), t.sum())

    return Filler(U, t / (t + loops.fori_loop(0, 40, lower, first_eps(t.sum()))))


@compiled()
def fill_new(filler: Filler, X: Array, observed: Array) -> Array:
    """X with its gaps filled. Each column is filled by itself."""
    (U, shares), X = filler, jnp.where(observed, X, 0)
    sizes = _sizes(X, observed)
    G = settle(lambda A: A - (U * shares[None, :]) @ (U.T @ A), divide(X, sizes), ~observed, 60)[0]
    return jnp.where(observed, X, G * sizes)
