"""Ordered residual kernels: points move together if they prefer the same motions of a camera."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclar._arrays import loops
from jaxclar._arrays.numerics import divide, length, squares
from jaxclar._validation.checks import POSITIVE
from jaxclar.baselines._frame import Affinity, Footprint, Task, baseline

_BEST = 10  # each point keeps one hypothesis in so many
_LEAST_POINTS = 8  # that a fundamental matrix needs


def _unit(A: Array) -> Array:
    return divide(A, length(A, axis=-1)[..., None])


def _null_vectors(A: Array) -> Array:
    """Return a vector that is orthogonal to the rows of each of a stack of wide matrices."""

    def remove(i: Array, rows: Array) -> Array:
        direction = _unit(rows[:, i])[:, None]
        return rows - (rows * direction).sum(axis=2, keepdims=True) * direction

    start = jnp.broadcast_to(jnp.cos(jnp.arange(A.shape[2], dtype=A.dtype) ** 2), A[:, :1].shape)
    return _unit(loops.fori_loop(0, A.shape[1], remove, jnp.hstack([A, start]))[:, -1])


def _adjugate(M: Array) -> Array:
    return jnp.cross(jnp.roll(M, -1, axis=1), jnp.roll(M, -2, axis=1)).mT


def _outer(A: Array, B: Array) -> Array:
    return (A[..., :, None] * B[..., None, :]).reshape(*A.shape[:-1], -1)


def _transfer_errors(H: Array, p: Array, q: Array) -> Array:
    """Return the symmetric transfer error of each point under each map, (maps, n)."""

    def errors(mapped: Array, target: Array) -> Array:
        return squares(mapped[:, :2] / mapped[:, 2:] - target.T[None, :2], 1)

    return errors(H @ p.T[None], q) + errors(_adjugate(H) @ q.T[None], p)


def _affine(p: Array, q: Array, drawn: Array) -> Array:
    before, after = p[drawn[:, :3]].mT, q[drawn[:, :3]].mT
    return _transfer_errors(after @ _adjugate(before), p, q)


def _homography(p: Array, q: Array, drawn: Array) -> Array:
    before, after = p[drawn[:, :4]], q[drawn[:, :4]]
    lines = (jnp.cross(after, jnp.eye(3, dtype=p.dtype)[None, None, axis]) for axis in (0, 1))
    H = _null_vectors(jnp.hstack([_outer(line, before) for line in lines]))
    return _transfer_errors(H.reshape(-1, 3, 3), p, q)


def _fundamental(p: Array, q: Array, drawn: Array) -> Array:
    """Return Sampson's errors under the eight-point estimates, forced to rank 2."""
    F = _null_vectors(_outer(q[drawn], p[drawn])).reshape(-1, 3, 3)
    weakest = _adjugate(F) @ _adjugate(F).mT  # Its powers project onto the weakest direction.
    for _ in range(4):
        weakest = divide(weakest, jnp.trace(weakest, axis1=1, axis2=2)[:, None, None])
        weakest = weakest @ weakest
    F = F - F @ divide(weakest, jnp.trace(weakest, axis1=1, axis2=2)[:, None, None])
    lines, back = F @ p.T[None], F.mT @ q.T[None]
    slopes = squares(lines[:, :2], 1) + squares(back[:, :2], 1)
    return (lines * q.T[None]).sum(axis=1) ** 2 / slopes


def _normalised(points: Array, seen: Array) -> Array:
    """Return (2, n) points as homogeneous rows, centred, and with a mean length of root 2."""
    weights = divide(seen, seen.sum()).astype(points.dtype)
    centred = points - (points @ weights)[:, None]
    scaled = divide(2**0.5 * centred, length(centred, axis=0) @ weights)
    return jnp.vstack([scaled, jnp.ones_like(weights)]).T


def _kernels(task: Task, observed: Array | None, hypotheses: int) -> Array:
    """Return each model's share of preferred hypotheses that two points have in common."""
    (m, n), best = task.X.shape, max(hypotheses // _BEST, 1)
    frames = task.X[: m // 2 * 2].reshape(-1, 2, n)
    seen = jnp.broadcast_to(task.mask, (len(frames), n))
    if observed is not None:
        seen &= observed[: m // 2 * 2].reshape(-1, 2, n).all(axis=1)
    # A last row of ones, and padding, make no frame.
    low = frames.min(axis=2, initial=jnp.inf, where=seen[:, None])
    high = frames.max(axis=2, initial=-jnp.inf, where=seen[:, None])
    seen &= (high > low).all(axis=1, keepdims=True)

    def add(f: Array, total: Array) -> Array:
        both = seen[f] & seen[f + 1]
        p, q = _normalised(frames[f], both), _normalised(frames[f + 1], both)
        shares = jax.random.uniform(jax.random.fold_in(task.key, f), (hypotheses, 8), jnp.float32)
        drawn = jnp.argsort(~both, stable=True)[(shares * both.sum()).astype(jnp.int32)]

        def more() -> Array:
            errors = jnp.vstack([f(p, q, drawn).T for f in (_affine, _homography, _fundamental)])
            errors = jnp.where(jnp.isnan(errors), jnp.inf, errors).astype(jnp.float32)
            kept = lax.top_k(-errors, best)[1]
            prefers = jnp.zeros(errors.shape, p.dtype).at[jnp.arange(3 * n)[:, None], kept].set(1)
            prefers = prefers.reshape(3, n, -1) * both[None, :, None]
            return total + prefers @ prefers.mT / best

        return loops.replace_if(both.sum() >= _LEAST_POINTS, more, total)

    total = loops.fori_loop(0, len(frames) - 1, add, jnp.zeros((3, n, n), frames.dtype))
    counts = seen.astype(frames.dtype)
    return total / (counts.T @ counts + 0.2)[None]


def _thinned(K: Array, mask: Array, alpha: Array) -> Array:
    """Keep the entries of each row that are closer to its largest than its entropy expects."""
    # Each p is 1 - q over their sum. Most q are so small that float32 would round 1 - q to 1.
    q = jnp.where(mask[None, :], divide(K, K.max(axis=1, keepdims=True)) ** alpha, 1)
    p = divide(1 - q, (1 - q).sum(axis=1, keepdims=True))
    expected = jax.scipy.special.xlog1py(p, -q).sum(axis=1, keepdims=True)
    kept = (jnp.log1p(-q) < expected).astype(K.dtype)
    return K * (kept + kept.T) / 2


@baseline(Footprint(14, 2), alpha=POSITIVE, power=POSITIVE)
def ork(
    task: Task, *, observed: Any = None, hypotheses: int = 500, alpha: Any = 10.0, power: Any = None
) -> Affinity:
    """ORK (Xu, Cheong and Li, 2018): motion segmentation that also holds under strong perspective.

    X is 2F x n, with each point's x and y in frame after frame. A last row of ones is ignored.

    Args:
        observed: like X, and false where a point was not seen.
        hypotheses: how many affine maps, homographies and fundamental matrices are fitted to each
            pair of frames. Static.
        alpha: the higher, the fewer entries of each model's kernel are kept. 5 to 15 is usual.
        power: if given, the mean kernel is raised to it and not thinned. 6 suits whole tracks
            with little perspective, such as those of Hopkins 155.

    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> steps = np.cumsum(rng.normal(size=(2, 6, 2, 1)), axis=1)
    >>> tracks = np.hstack([(rng.normal(size=(2, 30)) + way).reshape(12, 30) for way in steps])
    >>> ork(tracks, 2).affinity.shape
    (60, 60)
    """
    K = _kernels(task, observed, hypotheses)
    if power is not None:
        return Affinity(K.mean(axis=0) ** power)
    # Motions differ much in size, which the embedding of the random walk bears best.
    thinned = jax.vmap(_thinned, (0, None, None))(K, task.mask, alpha)
    return Affinity(thinned.sum(axis=0), random_walk=True)
