"""A rank surrogate of your own: compare it with LogDet, and differentiate through it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxclar


def ridge(weight: Any, A: Array, mu: Array) -> Array:
    """The prox of weight |J|_F^2, the sum of the squared singular values.

    A prox gives argmin f(J) + mu / 2 |J - A|_F^2. This one shrinks all singular values alike,
    where LogDet spares the large ones.
    """
    return A * mu / (mu + 2 * weight)


def run(lams: int = 9) -> tuple[float, float]:
    """The slope of a loss in the surrogate's weight, by JAX and by finite differences."""
    with jax.enable_x64(True):
        X, truth = jaxclar.union_of_subspaces(jax.random.key(0), 3, samples=20, noise=0.4)

        def loss(lam: Any, rank: Any) -> Array:
            solution = jaxclar.solve(X, lam, rank=rank, differentiable=True)
            return jaxclar.supervised_loss(jaxclar.affinity(solution), truth)

        grid = np.geomspace(0.002, 20, lams)
        figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
        for name, rank in (("LogDet", "logdet"), ("ridge", functools.partial(ridge, 1.0))):
            axes.semilogx(grid, [loss(lam, rank) for lam in grid], "o-", label=name)
        axes.set(xlabel="lam", ylabel="loss of the affinity (lower is better)")
        axes.legend()
        figure.savefig("surrogate.png", dpi=110)

        both = jax.jit(jax.value_and_grad(lambda w: loss(5.0, functools.partial(ridge, w))))
        rise = both(jnp.array(1 + 1e-6))[0] - both(jnp.array(1 - 1e-6))[0]
        return float(both(jnp.array(1.0))[1]), float(rise / 2e-6)


if __name__ == "__main__":
    print("slope in the weight: {:.6f} by jax.grad, {:.6f} by differences".format(*run()))
