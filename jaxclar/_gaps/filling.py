"""Fill the gaps of one matrix, and check the fill against observed entries that were held out."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclar._arrays import loops
from jaxclar._arrays.draws import hashed_uniform
from jaxclar._arrays.numerics import divide, full_precision, root
from jaxclar._solver import loop
from jaxclar._status import Status, failed, first_status
from jaxclar._subspaces.reweighting import descend, first_eps, next_eps, variance, weights
from jaxclar._validation import checks

MAX_ITER, TOL = 200, 0.25
# A round's conjugate gradients need not be exact, since the next round has other weights.
_STEPS, _ENOUGH = 4, 0.1
_MOMENTUM = 0.6
_HELD_SHARE, _MOST_HELD, _FEWEST_HELD = 0.02, 1000, 10
_SPARING = 8  # a sample or a feature with fewer observed entries has none to spare
_HUGE = 8  # times the size that three quarters of the features stay below
_PLENTY = 4  # observed entries a sample for each direction of the fill


class Fill(NamedTuple):
    """A matrix without gaps, and how it came about."""

    X: Array
    n_iter: Array
    status: Array
    error: Array  # on the entries that were held out, over that of the features' means
    is_low_rank: Array  # whether its rank is far below the number of entries that a sample has


class _Round(NamedTuple):
    G: Array
    before: Array
    eps: Array
    rank: Array


def _sizes(X: Array, observed: Array, axis: int = 0) -> Array:
    """Return the root mean square of the observed entries along an axis."""
    top = lax.stop_gradient(jnp.abs(X).max(axis=axis, keepdims=True))
    squares = jnp.sum(divide(X, top) ** 2, axis=axis, keepdims=True)
    return top * root(divide(squares, observed.sum(axis=axis, keepdims=True, dtype=X.dtype)))


def _means(X: Array, observed: Array) -> Array:
    total = jnp.where(observed, X, 0).sum(axis=1, keepdims=True)
    return divide(total, observed.sum(axis=1, keepdims=True, dtype=X.dtype))


def _excess_scale(X: Array, observed: Array) -> Array:
    """Return a divisor for each feature, so that none is huge. That keeps the rank."""
    sizes = _sizes(X, observed, axis=1)
    usual = -jnp.sort(-sizes[:, 0])[jnp.sum(sizes > 0) // 4]
    return jnp.maximum(divide(sizes, _HUGE * usual), 1)


def held_out(observed: Array) -> Array:
    """Draw a few observed entries by their place alone, or none if there are no gaps."""
    across, down = (observed.sum(axis=axis, keepdims=True) for axis in (1, 0))
    spare = observed & (across >= _SPARING) & (down >= _SPARING)
    count = spare.sum(dtype=jnp.float32)
    share = jnp.minimum(_HELD_SHARE, divide(_MOST_HELD, count))
    has_gaps = ((across > 0) & (down > 0) & ~observed).any()
    draws = hashed_uniform(jnp.cumsum(down[0] > 0), len(observed), jnp.float32).T
    return spare & (draws < 2 * share - 1) & has_gaps & (share * count >= _FEWEST_HELD)


def _error(filled: Array, X: Array, observed: Array, held: Array) -> Array:
    """Return the error on held-out entries, in absolute values and relative to each sample."""
    means, scale = _means(X, observed & ~held), _excess_scale(X, observed)
    centred = jnp.where(observed, X - means, 0) / scale
    unit = divide(1.0, scale * _sizes(centred, observed))
    ours, theirs = (jnp.sum(jnp.abs(A - X) * unit, where=held) for A in (filled, means))
    return lax.stop_gradient(jnp.where(held.any(), divide(ours, theirs), jnp.nan))


def _minimise(
    G: Array, observed: Array, tol: Array, status: Array, max_iter: int, reversible: bool
) -> loop.Run[_Round]:
    """Run the rounds on a G with no more rows than columns. Empty rows and columns stay zero."""
    rows, columns = observed.any(axis=1), observed.any(axis=0)
    free = ~observed & rows[:, None] & columns[None, :]
    known, unknown, p, q = (a.sum(dtype=G.dtype) for a in (observed, free, rows, columns))
    G = jnp.where(observed | free, G, 0)
    energy = jnp.sum(G * G)

    def advance(now: _Round) -> tuple[_Round, Array]:
        ahead = now.G + _MOMENTUM * (now.G - now.before)
        P = weights(ahead, now.eps)
        new, left = descend(functools.partial(jnp.matmul, P), ahead, free, _STEPS, _ENOUGH)
        rank = len(P) - jnp.trace(P)
        noise = variance(jnp.sum(left * left), rank, known, p, q)
        eps = next_eps(now.eps, noise, jnp.maximum(p, q), energy)
        moved = root(divide(jnp.sum((new - now.G) ** 2) * jnp.maximum(p, q), unknown * now.eps))
        change = jnp.where(unknown > 0, jnp.maximum(moved, 2 * (1 - eps / now.eps)), 0)
        return _Round(new, now.G, eps, rank), change

    run = loop.begin(_Round(G, G, first_eps(energy), jnp.zeros_like(energy)), status, G.dtype)
    block = loops.block_size(max_iter) if reversible else None
    return loop.iterate(run, advance, tol, max_iter, block=block)


def _fill_from(
    X: Array, known: Array, tol: Array, status: Array, max_iter: int, affine: bool, reversible: bool
) -> tuple[Array, loop.Run[_Round]]:
    """Return every entry as the `known` ones suggest it."""
    centre = _means(X, known) * affine
    X = jnp.where(known, X - centre, 0)
    scale = _excess_scale(X, known)
    sizes = _sizes(X / scale, known)
    G = divide(X / scale, sizes)  # so that every sample counts alike, however large
    useful = known & (sizes > 0)
    turn = jnp.transpose if X.shape[0] > X.shape[1] else jnp.asarray
    start = jnp.where(known, G, _means(G, useful))
    run = _minimise(turn(start), turn(useful), tol, status, max_iter, reversible)
    return turn(run.state.G) * sizes * scale + centre * known.any(axis=0, keepdims=True), run


def _fill(
    X: Array, observed: Array, tol: Array, max_iter: int, affine: bool, reversible: bool
) -> Fill:
    X, status = checks.screen(jnp.where(observed, X, 0), observed.any(axis=0), tol >= 0)
    held = held_out(observed)
    guess, run = _fill_from(X, observed & ~held, tol, status, max_iter, affine, reversible)
    filled = jnp.where(observed, X, guess)
    lost = ~jnp.isfinite(filled).all() & ~failed(run.status)
    status = first_status((lost, Status.DIVERGED), default=run.status)
    each = divide(observed.sum(dtype=X.dtype), observed.any(axis=0).sum(dtype=X.dtype))
    filled, error = jnp.where(failed(status), jnp.nan, filled), _error(guess, X, observed, held)
    return Fill(filled, run.n_iter, status, error, _PLENTY * run.state.rank < each)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differentiable(max_iter: int, affine: bool, X: Array, observed: Array, tol: Array) -> Fill:
    return _fill(X, observed, tol, max_iter, affine, False)


@_differentiable.defjvp
@full_precision
def _differentiable_jvp(max_iter: int, affine: bool, primals: Any, tangents: Any) -> Any:
    X, observed, tol = primals
    return jax.jvp(lambda X: _fill(X, observed, tol, max_iter, affine, True), (X,), tangents[:1])


def fill(X: Array, observed: Array, tol: Array, *, max_iter: int, affine: bool) -> Fill:
    """Fill all the samples together."""
    return _differentiable(max_iter, affine, X, observed, tol)


def fill_by_cluster(
    first: Fill, observed: Array, labels: Array, *, max_k: int, size: int, affine: bool
) -> Fill:
    """Fill each cluster of at most `size` samples alone, and keep that if it checks better.

    Together the subspaces may fill the whole space, while each has a low rank.
    """
    X, held = lax.stop_gradient(jnp.where(observed, first.X, 0)), held_out(observed)
    status, tol = jnp.int32(Status.MAX_ITER), jnp.asarray(TOL, X.dtype)

    def one(cluster: Array, guess: Array) -> Array:
        is_member = (labels == cluster) & observed.any(axis=0)
        index = jnp.flatnonzero(is_member, size=size, fill_value=len(labels))
        known = (observed & ~held).at[:, index].get(mode="fill", fill_value=False)
        part = _fill_from(X[:, index], known, tol, status, MAX_ITER, affine, False)[0]
        part = jnp.where(known.any(axis=1, keepdims=True), part, guess[:, index])
        return guess.at[:, index].set(part, mode="drop")

    means = jnp.where(held, _means(X, observed & ~held), lax.stop_gradient(first.X))
    guess = loops.fori_loop(0, jnp.minimum(labels.max() + 1, max_k), one, means)
    error = _error(guess, X, observed, held)
    better = (error < first.error) & jnp.isfinite(guess).all()
    X = jnp.where(better & ~observed, guess, first.X)
    return first._replace(X=X, error=jnp.where(better, error, first.error))
