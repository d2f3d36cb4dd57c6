"""A rank surrogate of your own: compare it with LogDet, and differentiate through it."""

from typing import Any

import jax
import numpy as np
from jax import Array

import jaxclar


def geman(s: Array, c: Array) -> Array:
    """Return the penalty of a singular value. The smaller c is, the closer it is to the rank."""
    return s / (s + c)


def run(lams: int = 9) -> tuple[float, float]:
    """Return the slope of a loss in the surrogate's parameter, by JAX and by finite differences."""
    with jax.enable_x64(True):
        X, truth = jaxclar.union_of_subspaces(jax.random.key(0), 3, samples=20, noise=0.8)
        ranks = {"LogDet": "logdet", "Geman": jaxclar.penalties.spectral(geman, 2.0)}
        methods = {name: (jaxclar.cluster, {"rank": rank}) for name, rank in ranks.items()}
        grid = np.geomspace(0.01, 10, lams)
        jaxclar.plot(
            jaxclar.sweep([X], 3, truth=[truth], method=methods, lam=grid), "surrogate.png"
        )

        @jax.jit
        @jax.value_and_grad
        def loss(c: Any) -> Array:
            rank = jaxclar.penalties.spectral(geman, c)
            solution = jaxclar.solve(X, 0.3, rank=rank, differentiable=True)
            return jaxclar.supervised_loss(jaxclar.affinity(solution), truth)

        return float(loss(2.0)[1]), float((loss(2 + 1e-6)[0] - loss(2 - 1e-6)[0]) / 2e-6)


if __name__ == "__main__":
    print("slope in the parameter: {:.6f} by jax.grad, {:.6f} by differences".format(*run()))
