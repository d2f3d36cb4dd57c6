"""The paper's whole affinity, as a check on the thinned graphs where the data lie near subspaces.

A thinned graph is easy to cut across a long cluster, which the whole affinity holds together.
"""

import jax.numpy as jnp
from jax import Array

from jaxclar._base import loops
from jaxclar._base.factors import Spectrum
from jaxclar._base.numerics import divide, draw_indices
from jaxclar._graph.affinity import factor_affinity
from jaxclar._graph.embedding import Rough, embed
from jaxclar._graph.forms import DenseGraph
from jaxclar._rule.candidates import Goal, Pool, spectral_cut

_MOST_SAMPLES = 1024


def graph_on_draw(K: Spectrum, active: Array, phi: float) -> tuple[DenseGraph, Array]:
    """The affinity between different samples of a draw, scaled to sum to 1, and those samples."""
    index = draw_indices(active, _MOST_SAMPLES)
    W = factor_affinity(K._replace(V=K.V[index], mask=active[index]), phi)
    W = jnp.fill_diagonal(W, 0, inplace=False).astype(jnp.float32)
    return DenseGraph(divide(W, W.sum())), index


def cut(factors: Spectrum, goal: Goal, pool: Pool, *, max_k: int, phi: float) -> Array:
    """The normalised cut for the first of the `factors`.

    If a draw cannot hold all the samples, it only repeats the first candidate of the pool.
    """
    otherwise = pool.candidates[0, 0]

    def by_eigenvectors() -> Array:
        graph, index = graph_on_draw(factors.at(0), goal.active, phi)
        drawn = goal._replace(active=goal.active[index])
        embedding = embed(graph, drawn.active, max_k, goal.k, Rough(goal.seed, goal.k))
        labels = spectral_cut(embedding, drawn, goal.k, restarts=1)
        return jnp.full_like(otherwise, -1).at[index].set(labels)

    return loops.replace_if(goal.active.sum() <= _MOST_SAMPLES, by_eigenvectors, otherwise)
