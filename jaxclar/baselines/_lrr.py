"""Low-rank representation: CLAR's loop with the nuclear norm."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxclar import penalties
from jaxclar._arrays.factors import Spectrum, decompose
from jaxclar._arrays.numerics import epsilon, length, svd
from jaxclar._graph.affinity import factor_affinity
from jaxclar._solver import loop
from jaxclar._solver.alm import State, first_state, step
from jaxclar._solver.forms import Rotated
from jaxclar._solver.model import Model
from jaxclar._solver.problem import make_problem
from jaxclar._solver.solution import Numbers
from jaxclar._validation import checks
from jaxclar.baselines._shared import (
    BaselineClustering,
    Task,
    check_task,
    finish,
    launch,
    screen_task,
)

_RANGES = {
    "lam": checks.POSITIVE,
    "mu0": checks.POSITIVE,
    "gamma": checks.GROWTH,
    "tol": checks.NON_NEGATIVE,
}


def _lrr(task: Task, *, max_k: int, max_iter: int) -> BaselineClustering:
    X, status = screen_task(task, max_k, _RANGES)
    numbers = task.numbers
    # Z lies in the row space of X and the l21 norm ignores rotations, so r x n unknowns serve.
    basis = decompose(X, task.mask)
    U, s, V = basis.U, basis.s, basis.V
    data = Rotated(s[:, None] * V.T, s, None)
    given = Numbers(**numbers, model=Model(penalties.l21, penalties.nuclear))
    problem = make_problem(data, given, exact=True)._replace(mu_max=1e10)

    def advance(state: State) -> tuple[State, Array]:
        new = step(problem, state)
        # A column's length bounds its entries, in any basis.
        gaps = (data.X - data.times(new.Z) - new.E, new.Z - new.J)
        return new, jnp.maximum(*(length(gap, axis=0).max() for gap in gaps))

    rounding = 16 * epsilon(X) * jnp.maximum(length(X, axis=0).max(), 1)
    run = loop.begin(first_state(data, jnp.zeros_like(data.X), numbers["mu0"]), status, X.dtype)
    run = loop.iterate(run, advance, jnp.maximum(numbers["tol"], rounding), max_iter)

    left, sigma, _ = svd(run.state.Z)
    kept = jnp.where(sigma <= 1e-4 * sigma[0], 0, sigma)
    W = factor_affinity(Spectrum(V @ left, kept, jnp.zeros((), X.dtype), task.mask), phi=2)
    Z, E = V @ run.state.Z, U @ run.state.E
    return finish(task, max_k, W, run.status, Z=Z, E=E, n_iter=run.n_iter, random_walk=True)


def lrr(
    X: ArrayLike,
    k: ArrayLike,
    *,
    key: Array | None = None,
    lam: ArrayLike = 4.0,
    mu0: ArrayLike = 1e-6,
    gamma: ArrayLike = 1.1,
    max_iter: int = 1000,
    tol: ArrayLike = 1e-8,
    mask: ArrayLike | None = None,
    max_k: int | None = None,
) -> BaselineClustering:
    """LRR (Liu et al., 2013): minimise |Z|_* + lam |E|_2,1 subject to X = XZ + E.

    Args:
        X: the data, (m, n), with samples as columns.
        k: the number of clusters.
        lam: the weight of the error. Its authors use 4 for motion, and 0.18 for faces in [0, 1].
        mu0: the first penalty.
        gamma: the growth of the penalty.
        max_iter: the most iterations to run. Static.
        tol: stop when both residuals are below this in every entry, or at rounding level.
        key: seeds the cut; `jax.random.key(0)` by default.
        mask: (n,), true for samples and false for padding.
        max_k: a static bound on a traced k.

    Returns:
        A `BaselineClustering`.

    Raises:
        ValueError: for bad input. Traced input cannot raise, so `status` reports it instead.
        MemoryError: at once, when the (n, n) matrices cannot fit.

    >>> lrr(jnp.array([[1.0, 2.0, 0.0, 0.0], [0.0, 0.0, 1.0, 3.0]]), 2).labels.tolist()
    [0, 0, 1, 1]
    """
    task, bound = check_task(
        X, k, key, mask, max_k, _RANGES, (7, 5, 12), lam=lam, mu0=mu0, gamma=gamma, tol=tol
    )
    return launch(_lrr, task, bound, max_iter=checks.count("max_iter", max_iter))
