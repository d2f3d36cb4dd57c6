"""The candidates: each graph is cut by its eigenvectors, and by likelihood."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclar._base.factors import Spectrum
from jaxclar._base.numerics import scramble, unit_rows
from jaxclar._graph import likelihood, neighbours
from jaxclar._graph.embedding import Embedding, Rough, embed
from jaxclar._graph.forms import Graph
from jaxclar._graph.kmeans import each_restart, kmeans, pivot_seeds
from jaxclar._graph.neighbours import Edges, Style

# The likelihood is charged this share of I / H for its entropy, so that it climbs I / H^(3/4).
CHARGE = 0.75
CLEAR_GAP = 4.0
_LLOYD_ROUNDS, _MOVES = 25, 5


class Pool(NamedTuple):
    """Graphs and their cuts. Each field has a first axis for the graphs."""

    edges: Edges  # (most, n) each
    pieces: Array  # (n,), too many small clusters
    candidates: Array  # (cuts, n), the cut by eigenvectors first
    gap: Array  # Laplacian eigenvalue k + 1 over eigenvalue k

    @property
    def say(self) -> Array:
        """How much each graph counts: the clearer its gap, the more."""
        return jnp.clip(self.gap, 1, CLEAR_GAP) ** 2


class Goal(NamedTuple):
    """What every cut is asked for."""

    active: Array
    k: Array  # less than the user's if there are not that many distinct samples
    seed: Array


def make_goal(active: Array, k: Array, key: Array) -> Goal:
    """From the user's k and key."""
    words = jax.random.key_data(key)
    k = jnp.maximum(jnp.minimum(k, active.sum(dtype=jnp.int32)), 1)
    return Goal(active, k, words[0] * 40_503 + words[-1] * 257)


def piece_count(k: Any) -> Any:
    """Into how many pieces a graph is cut on the way to k clusters."""
    return 2 * k + 4


def build_graph(
    factors: Spectrum, point: Array, style: Style, active: Array, *, phi: float, approximate: bool
) -> Edges:
    """Thin the affinity of one of a stack of factors."""
    return neighbours.thinned_graph(factors.at(point), active, style, phi, approximate)


def spectral_cut(embedding: Embedding, goal: Goal, count: Array, restarts: int) -> Array:
    """k-means on the unit rows of `count` eigenvectors. Restarts after the first are random."""
    rows, size = embedding.leading(count), len(embedding.values)
    points = unit_rows(rows)
    weights = jnp.ones((1, len(rows)), rows.dtype)
    if restarts > 1:
        place = jnp.cumsum(goal.active).astype(jnp.uint32) + goal.seed * 1_000_003
        weights = jnp.vstack([weights, 1 + scramble(place, restarts - 1, rows.dtype).T])
    seeds = each_restart(lambda weight: pivot_seeds(rows, count, size, weight), weights)
    return kmeans(points, goal.active, count, points[seeds], _LLOYD_ROUNDS)


def tidy_pieces(graph: Graph, pieces: Array, size: int, seed: Array) -> tuple[Array, Array]:
    """The pieces after some moves by likelihood, and the weights between them."""
    pieces = likelihood.move(graph, pieces, size, 0.0, _MOVES, seed)
    return pieces, likelihood.contract(graph, pieces, size)


def cut_by_eigenvectors(edges: Edges, goal: Goal, *, max_k: int, restarts: int) -> Pool:
    """Cut one graph into k clusters, and into too many pieces."""
    count = jnp.clip(goal.active.sum(dtype=jnp.int32) // 2, goal.k, piece_count(goal.k))
    rough = Rough(goal.seed, goal.k + 2)
    embedding = embed(edges.graph(), goal.active, piece_count(max_k), count, rough)
    counts = jnp.stack([goal.k, count])
    labels, pieces = lax.map(lambda count: spectral_cut(embedding, goal, count, restarts), counts)
    gap = embedding.laplacian[goal.k] / (embedding.laplacian[goal.k - 1] + 1e-3)
    return Pool(edges, pieces, labels[None], gap)


def cut_by_likelihood(one: Pool, goal: Goal, *, max_k: int) -> Pool:
    """Add a second cut of one graph: merge its pieces, and then move single samples."""
    graph = one.edges.graph()
    charge = CHARGE * likelihood.share_explained(graph, one.candidates[0], max_k)
    pieces, between = tidy_pieces(graph, one.pieces, piece_count(max_k), goal.seed)
    clusters = likelihood.merge(between, charge, goal.k)[goal.k]
    merged = jnp.where(goal.active, clusters[pieces], -1)
    moved = likelihood.move(graph, merged, max_k, charge, _MOVES, goal.seed)
    return one._replace(candidates=jnp.vstack([one.candidates, moved[None]]))
