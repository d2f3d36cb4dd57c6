"""How a partition compares with another, and how well it explains each of a pool's graphs."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxclar._graph import likelihood
from jaxclar._graph.kmeans import members
from jaxclar._graph.neighbours import Edges


def overlap(a: Array, b: Array, size: int) -> Array:
    """The contingency table of two partitions."""
    table = jnp.zeros((size, size), jnp.float32)
    return table.at[a, b].add(((a >= 0) & (b >= 0)).astype(jnp.float32))


def sizes(labels: Array, size: int) -> Array:
    """Of the clusters."""
    return members(labels, size, jnp.float32).sum(axis=1)


def own_sizes(labels: Array, size: int) -> Array:
    """Of each sample's cluster. If it were looked up, XLA would count anew for each."""
    return sizes(labels, size) @ members(labels, size, jnp.float32)


def fit_in_graphs(edges: Edges, degrees: Array, labels: Array, size: int) -> likelihood.Fit:
    """I and H for each graph."""
    inside = jnp.where(labels[edges.ends] == labels[None, None, :], edges.weights, 0).sum(axis=1)
    member = members(labels, size, jnp.float32).T
    total = jnp.maximum(degrees.sum(axis=1, keepdims=True), 1e-30)
    return likelihood.fit(2 * inside @ member / total, degrees @ member / total)


def degrees(edges: Edges) -> Array:
    """(graphs, n), for a stack of graphs."""
    return jax.vmap(lambda one: one.weights.sum(axis=0).at[one.ends].add(one.weights))(edges)
