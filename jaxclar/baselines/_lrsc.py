"""Low-rank subspace clustering, whose representation has a closed form."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxclar._arrays import loops
from jaxclar._arrays.numerics import divide, epsilon, length, root, svd
from jaxclar._penalties.ready_made import soft_threshold
from jaxclar._solver import admm, loop
from jaxclar._solver.admm import Split
from jaxclar._validation.checks import GROWTH, NON_NEGATIVE, POSITIVE
from jaxclar.baselines._frame import Affinity, Footprint, Task, baseline


def _threshold(s: Array, alpha: Array, tau: Array) -> Array:
    """Return argmin_t alpha / 2 (s - t)^2 + f(t), where f is the least cost of representing t.

    f(t) is tau t^2 / 2 up to the knee 1 / sqrt(tau), and 1 - 1 / (2 tau t^2) above it.
    """
    knee = tau**-0.5

    def newton(_: Array, t: Array) -> Array:
        pull = 1 / (alpha * tau * t**3)
        slope = 1 - 3 * pull / t
        return jnp.where(slope > 0, jnp.maximum(t - divide(t - s + pull, slope), knee), knee)

    # Above the knee the derivative is convex, so from s Newton falls to its largest root.
    high = loops.fori_loop(0, 40, newton, jnp.maximum(s, knee))
    low = jnp.minimum(alpha * s / (alpha + tau), knee)
    high_cost = alpha * (s - high) ** 2 + 2 - 1 / (tau * high**2)
    return jnp.where(high_cost < alpha * (s - low) ** 2 + tau * low**2, high, low)


def _denoise(M: Array, alpha: Array, tau: Array) -> Array:
    """Return M with `_threshold` applied to its singular values."""
    if M.shape[0] < M.shape[1]:
        return _denoise(M.T, alpha, tau).T
    # The factor is constant below the knee, so the Gram matrix's error there does no harm.
    t, V = jnp.linalg.eigh(M.T @ M)
    s = root(t)
    factor = jnp.where(s > 0, divide(_threshold(s, alpha, tau), s), alpha / (alpha + tau))
    return M @ ((V * factor[None, :]) @ V.T)


def _remove_outliers(
    task: Task, tau: Array, mu: Array | None, lam: Array, gamma: Array, tol: Array, max_iter: int
) -> loop.Run[tuple[Array, Split]]:
    """Run an ALM on X = A + E, whose first penalty is mu. Its state is A and the split of E."""
    X = task.X

    def clean(splits: Any) -> tuple[Array, list[Array]]:
        A = _denoise(X - splits[0].target, splits[0].mu, tau)
        return A, [X - A]

    def advance(state: tuple[Array, Split]) -> tuple[tuple[Array, Split], Array]:
        proxes = [lambda Q, mu: soft_threshold(Q, mu / lam)]
        A, (misfit,), (error,) = admm.step(clean, proxes, state[1:])
        error = error._replace(mu=jnp.minimum(error.mu * gamma, 1e15))
        return (A, error), divide(length(misfit - error.J), length(X))

    if mu is None:
        largest = jnp.linalg.eigvalsh(X.T @ X if X.shape[0] > X.shape[1] else X @ X.T)[-1]
        mu = 0.5 * 1.25**2 / jnp.where(largest > 0, largest, 1)
    run = loop.begin((X, admm.at_zero(X, mu)), task.status, X.dtype)
    return loop.iterate(run, advance, jnp.maximum(tol, 16 * epsilon(X)), max_iter)


@baseline(
    Footprint(7, 10, 2), tau=POSITIVE, alpha=POSITIVE, lam=POSITIVE, gamma=GROWTH, tol=NON_NEGATIVE
)
def lrsc(
    task: Task,
    *,
    tau: Any = 420.0,
    alpha: Any | None = None,
    lam: Any | None = None,
    gamma: Any = 1.5,
    max_iter: int = 150,
    tol: Any = 1e-6,
) -> Affinity:
    """LRSC (Vidal and Favaro, 2014): minimise |Z|_* + tau / 2 |A - AZ|_F^2 over symmetric Z.

    A is X itself, unless `alpha` or `lam` asks for it to be cleaned. The affinity is |Z|.

    Args:
        tau: the weight of the fit. Z keeps the singular values of A above 1 / sqrt(tau).
        alpha: for noise, add alpha / 2 |X - A|_F^2. With `lam` it is the ALM's first penalty
            instead, which is otherwise (1.25 / |X|_2)^2 / 2.
        lam: for gross errors, add lam |E|_1 with X = A + E, and solve by an ALM.
        gamma: the growth of that ALM's penalty.
        max_iter: the most rounds of the ALM. Static.
        tol: it stops when |X - A - E| / |X| is below this.

    >>> lrsc(jnp.array([[1.0, 2.0, 0.0, 0.0], [0.0, 0.0, 1.0, 3.0]]), 2).labels.tolist()
    [0, 0, 1, 1]
    """
    X = task.X
    if lam is not None:
        run = _remove_outliers(task, tau, alpha, lam, gamma, tol, max_iter)
        _, s, V = svd(run.state[0])
        E, n_iter, status = run.state[1].J, run.n_iter, run.status
    else:
        _, s, V = svd(X)
        s = s if alpha is None else _threshold(s, alpha, tau)
        E, n_iter, status = None, jnp.int32(0), None
    V = jnp.where(task.mask[:, None], V, 0)
    Z = (V * (1 - 1 / jnp.maximum(tau * s * s, 1))[None, :]) @ V.T
    return Affinity(jnp.abs(Z), Z, E, n_iter, status)
