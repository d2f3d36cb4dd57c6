"""LRR by SCICO's ADMM. SCICO needs an older JAX, so this runs as a script, in its own environment.

It takes a .npy file of X, lam and an objective to reach. For each of three penalty parameters it
prints the seconds and the iterations to that objective, and how far above it the run stayed.
"""

import json
import sys
import time

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

from scico import functional, linop  # noqa: E402  (it reads the setting above)
from scico.optimize.admm import ADMM, MatrixSubproblemSolver  # noqa: E402

_RHOS, _MOST_ITERATIONS = (1.0, 30.0, 1000.0), 300


class _Error(functional.Functional):  # type: ignore[misc]
    """lam l21(X - A)."""

    has_eval = has_prox = True

    def __init__(self, X: np.ndarray, lam: float) -> None:
        self.X, self.norm = X, lam * functional.L21Norm(l2_axis=0)

    def __call__(self, A: jax.Array) -> jax.Array:
        return self.norm(self.X - A)

    def prox(self, A: jax.Array, step: float = 1.0, **_: object) -> jax.Array:
        return self.X - self.norm.prox(self.X - A, step)


class _Exact(MatrixSubproblemSolver):  # type: ignore[misc]
    """The linear step by an inverse that is made once. SCICO's own would iterate."""

    def __init__(self, X: np.ndarray, rho: float) -> None:
        self.inverse = jax.numpy.linalg.inv(np.eye(X.shape[1]) + rho * X.T @ X)

    def internal_init(self, admm: ADMM) -> None:
        self.admm = admm

    def solve(self, _: jax.Array) -> jax.Array:
        return self.inverse @ self.compute_rhs()


def _reach(X: np.ndarray, lam: float, goal: float, rho: float) -> tuple[float, float, int]:
    n = X.shape[1]
    terms = [functional.NuclearNorm(), _Error(X, lam)]
    maps = [linop.Identity((n, n), X.dtype), linop.MatrixOperator(jax.numpy.asarray(X), n)]
    solver = ADMM(
        None, terms, maps, [1.0, rho], x0=jax.numpy.zeros((n, n)), subproblem_solver=_Exact(X, rho)
    )
    solver.step()  # which compiles
    spent, best = 0.0, (np.inf, 0.0, 0)
    for count in range(2, _MOST_ITERATIONS + 1):
        start = time.perf_counter()
        solver.step()
        jax.block_until_ready(solver.u_list)
        spent += time.perf_counter() - start
        value = float(terms[0](solver.x) + terms[1](X @ solver.x))
        best = min(best, (max(value / goal - 1, 0), spent, count))
        if value <= goal:
            break
    return best


if __name__ == "__main__":
    data, weight, wanted = np.load(sys.argv[1]), *map(float, sys.argv[2:])
    print(json.dumps([_reach(data, weight, wanted, rho) for rho in _RHOS]))
