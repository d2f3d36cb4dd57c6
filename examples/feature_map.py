"""CLAR as a layer: optax trains a feature map through it. Run `python examples/feature_map.py`.

Every problem has subspaces of its own, but all share a few directions of strong clutter. The map
learns to suppress those, which then helps on problems that it never saw.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxclar

K, FEATURES, LAM = 3, 20, 5.0
CLUTTER = np.random.default_rng(0).normal(size=(FEATURES, 8)) / FEATURES**0.5


def problem(key: Array) -> tuple[Array, Array]:
    """A union of subspaces under clutter, and its labels."""
    subspaces, clutter = jax.random.split(key)
    X, labels = jaxclar.union_of_subspaces(
        subspaces, K, samples=15, features=FEATURES, dim=2, noise=0.05
    )
    return X + 0.7 * CLUTTER @ jax.random.normal(clutter, (8, X.shape[1])), labels


def features(weights: Array, X: Array) -> Array:
    """A linear map, then unit length."""
    mapped = weights @ X
    return mapped / jnp.linalg.norm(mapped, axis=0, keepdims=True)


def loss(weights: Array, key: Array) -> Array:
    """How badly CLAR's affinity separates the true clusters of a fresh problem."""
    X, labels = problem(key)
    solution = jaxclar.solve(features(weights, X), LAM, differentiable=True)
    return jaxclar.supervised_loss(jaxclar.affinity(solution), labels, steps=4)


def error(weights: Array, keys: Array) -> float:
    """The mean clustering error on the problems of these keys."""
    errors = []
    for X, labels in map(problem, keys):
        found = jaxclar.cluster(features(weights, X), K, LAM).labels
        errors.append(jaxclar.clustering_error(labels, found))
    return float(np.mean(errors))


def run(steps: int = 300) -> tuple[float, float]:
    """The error on 30 unseen problems, before and after training."""
    optimizer = optax.adam(0.02)

    @jax.jit
    def train(weights: Array, state: optax.OptState, key: Array) -> tuple[Array, optax.OptState]:
        batch = jax.random.split(key, 8)
        gradient = jax.grad(lambda w: jax.vmap(loss, (None, 0))(w, batch).mean())(weights)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(weights, updates), state

    unseen = jax.random.split(jax.random.key(1), 30)
    weights = jnp.eye(FEATURES)
    before, state = error(weights, unseen), optimizer.init(weights)
    for key in jax.random.split(jax.random.key(2), steps):
        weights, state = train(weights, state, key)
    return before, error(weights, unseen)


if __name__ == "__main__":
    print("error on unseen problems: {:.1%} before training, {:.1%} after".format(*run()))
