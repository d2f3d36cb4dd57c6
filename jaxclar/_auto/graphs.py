"""Build the graph of a recipe, and embed it. The search for labels and that for k share this."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclar._auto.rule import RULE, Recipe
from jaxclar._base import loops
from jaxclar._base.factors import Spectrum
from jaxclar._base.numerics import scramble
from jaxclar._graph import neighbours
from jaxclar._graph.embedding import Embedding, Rough, embed
from jaxclar._graph.forms import Dense, Sparse
from jaxclar._runtime.compilation import compiled


class Last(NamedTuple):
    """What one graph hands on to the next."""

    near: neighbours.Neighbours  # which serve again at the same point of the path
    vectors: Any  # the start of the next eigenproblem


def nothing_yet(n: int, count: int) -> Last:
    """The first `Last`, which fixes how many eigenpairs each graph gets."""
    shape = max(min(neighbours.MOST_NEIGHBOURS, n - 1), 1), n
    near = neighbours.Neighbours(np.zeros(shape, np.int32), np.zeros(shape, np.float32))  # type: ignore[arg-type]
    return Last(near, np.zeros((n, min(count, n)), np.float32))


@compiled("phi")
def _build(
    factors: Spectrum,
    active: Array,
    recipes: Recipe,
    index: Array,
    near: neighbours.Neighbours,
    phi: float,
) -> tuple[Dense | Sparse, neighbours.Neighbours]:
    point, style = (
        recipes.point[index],
        neighbours.Style(recipes.neighbours[index], recipes.flat[index]),
    )
    V = factors.V[point] if factors.V.ndim == 3 else factors.V
    K = Spectrum(V, factors.values[point], factors.null[point], active)
    rows = neighbours.codes(K, active).astype(jnp.float32)  # no judgement here needs more
    moved = (index == 0) | (point != recipes.point[index - 1])
    near = loops.replace_if(moved, lambda: neighbours.nearest(rows), near)
    graph = neighbours.thin(near, style, phi)
    if len(rows) > RULE.dense_samples:
        return graph, near
    return Dense(neighbours.matrix(rows, graph, style, phi)), near  # a product is then faster


def _embed(graph: Dense | Sparse, active: Array, needed: Array, guess: Array) -> Embedding:
    return embed(graph, active, guess.shape[1], needed, Rough(jnp.float32(RULE.tol), guess))


_EMBED = {Dense: compiled()(_embed), Sparse: compiled(loops="long")(_embed)}


def embed_next(
    factors: Spectrum,
    active: Array,
    recipes: Recipe,
    index: Any,
    needed: Any,
    phi: float,
    last: Last,
) -> tuple[Embedding, Last]:
    """The embedding of a recipe's graph on the active samples, with `needed` good eigenpairs.

    `factors` holds K for every point of the path, with one V for each or one for all.
    """
    graph, near = _build(factors, active, recipes, index, last.near, phi)
    embedding = _EMBED[type(graph)](graph, active, needed, last.vectors)
    return embedding, Last(near, embedding.vectors)


@compiled("size")
def subset(factors: Spectrum, active: Array, size: int) -> tuple[Spectrum, Array, Array]:
    """The factors on a fixed random subset of the active samples, its mask and its indices."""
    luck = jnp.where(active, scramble(jnp.cumsum(active), 1, jnp.float32)[:, 0], -2)
    index = jnp.sort(lax.top_k(luck, size)[1])
    return factors._replace(V=jnp.take(factors.V, index, axis=-2)), active[index], index
