"""Features trained without labels, which LogDet keeps from collapsing.

Run `python examples/unlabelled.py`. A small network learns to bring each digit close to its
neighbours in the graph of the default clustering.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_digits

import jaxclar

COMPONENTS, HIDDEN, FEATURES, NOISE = 64, 256, 32, 0.5
Weights = tuple[Array, ...]


def principal_components(X: np.ndarray) -> Array:
    """The leading components of the columns of X, at unit length."""
    _, s, Vt = np.linalg.svd(X - X.mean(axis=1, keepdims=True), full_matrices=False)
    scores = (s[:, None] * Vt)[:COMPONENTS]
    return jnp.asarray(scores / np.linalg.norm(scores, axis=0, keepdims=True), jnp.float32)


def network(weights: Weights, X: Array) -> Array:
    """A linear map beside one hidden layer, then unit length."""
    linear, first, second = weights
    F = linear @ X + second @ jax.nn.relu(first @ X)
    return F / jnp.linalg.norm(F, axis=0, keepdims=True)


def train(X: Array, neighbours: Callable[[Array], Any], steps: int = 200, **loss: Any) -> Array:
    """Return the features of X. `neighbours` gives their graph, from the features as they are."""
    optimizer, m = optax.adam(3e-3), len(X)
    shapes = (FEATURES, m), (HIDDEN, m), (FEATURES, HIDDEN)
    keys = jax.random.split(jax.random.key(0), len(shapes) + steps)
    weights = tuple(
        jax.random.normal(key, shape, X.dtype) / shape[1] ** 0.5
        for key, shape in zip(keys, shapes, strict=False)
    )

    def cost(weights: Weights, key: Array) -> Array:
        noisy = X + NOISE / m**0.5 * jax.random.normal(key, X.shape, X.dtype)
        W = neighbours(network(weights, X))
        return jaxclar.neighbour_loss(network(weights, noisy), W, **loss)

    @jax.jit
    def step(weights: Weights, state: optax.OptState, key: Array) -> Any:
        updates, state = optimizer.update(jax.grad(cost)(weights, key), state)
        return optax.apply_updates(weights, updates), state

    state = optimizer.init(weights)
    for key in keys[len(shapes) :]:
        weights, state = step(weights, state, key)
    return network(weights, X)


def effective_rank(F: Array) -> float:
    """How many directions the features fill: 1 once they have collapsed."""
    t = np.linalg.svd(F, compute_uv=False) ** 2
    return float(t.sum() ** 2 / (t**2).sum())


def run(samples: int = 900) -> dict[str, tuple[float, float]]:
    """The error and the effective rank, before training, after it, and without LogDet."""
    rows, digit = load_digits(return_X_y=True)
    X, truth = rows[:samples].T, digit[:samples]
    W, inputs = jaxclar.cluster(X, 10).affinity, principal_components(X)
    features = {
        "before training": inputs,
        "after training": train(inputs, lambda _: W),
        "without LogDet": train(inputs, lambda _: W, spread=0.0),
    }
    return {
        name: (jaxclar.clustering_error(truth, jaxclar.cluster(F, 10).labels), effective_rank(F))
        for name, F in features.items()
    }


if __name__ == "__main__":
    for name, (error, rank) in run().items():
        print(f"{name}: {error:.1%} error, effective rank {rank:.1f}")
