"""Low-rank representation: CLAR's loop with the nuclear norm."""

from typing import Any

import jax.numpy as jnp
from jax import Array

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
from jaxclar._validation.checks import GROWTH, NON_NEGATIVE, POSITIVE
from jaxclar.baselines._frame import Affinity, Footprint, Task, baseline


@baseline(Footprint(7, 5, 12), lam=POSITIVE, mu0=POSITIVE, gamma=GROWTH, tol=NON_NEGATIVE)
def lrr(
    task: Task,
    *,
    lam: Any = 4.0,
    mu0: Any = 1e-6,
    gamma: Any = 1.1,
    max_iter: int = 1000,
    tol: Any = 1e-8,
) -> Affinity:
    """LRR (Liu et al., 2013): minimise |Z|_* + lam |E|_2,1 subject to X = XZ + E.

    Args:
        lam: the weight of the error. Its authors use 4 for motion, and 0.18 for faces in [0, 1].
        mu0: the first penalty.
        gamma: the growth of the penalty.
        max_iter: the most iterations to run. Static.
        tol: stop when both residuals are below this in every entry, or at rounding level.

    >>> lrr(jnp.array([[1.0, 2.0, 0.0, 0.0], [0.0, 0.0, 1.0, 3.0]]), 2).labels.tolist()
    [0, 0, 1, 1]
    """
    X = task.X
    # Z lies in the row space of X and the l21 norm ignores rotations, so r x n unknowns serve.
    basis = decompose(X, task.mask)
    U, s, V = basis.U, basis.s, basis.V
    data = Rotated(s[:, None] * V.T, s, None)
    given = Numbers(lam, mu0, gamma, tol, Model(penalties.l21, penalties.nuclear))
    problem = make_problem(data, given, shortcuts=False)._replace(mu_max=1e10)

    def advance(state: State) -> tuple[State, Array]:
        new = step(problem, state)
        # A column's length bounds its entries, in any basis.
        gaps = (data.X - data.times(new.Z) - new.E, new.Z - new.J)
        return new, jnp.maximum(*(length(gap, axis=0).max() for gap in gaps))

    # X - XZ is rounded in proportion to the samples, and the prox to the root of the rank.
    rounding = 16 * epsilon(X) * jnp.maximum(length(X, axis=0).max(), max(len(s) ** 0.5 / 4, 1))
    run = loop.begin(first_state(data, jnp.zeros_like(data.X), mu0), task.status, X.dtype)
    run = loop.iterate(run, advance, jnp.maximum(tol, rounding), max_iter)

    left, sigma, _ = svd(run.state.Z)
    kept = jnp.where(sigma <= 1e-4 * sigma[0], 0, sigma)
    W = factor_affinity(Spectrum(V @ left, kept, jnp.zeros((), X.dtype), task.mask), phi=2)
    Z, E = V @ run.state.Z, U @ run.state.E
    return Affinity(W, Z, E, run.n_iter, run.status, random_walk=True)
