"""Build the graph of a recipe, and embed it. The search for labels and that for k share this."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclar._auto.rule import RULE, Recipe
from jaxclar._base.factors import Spectrum
from jaxclar._base.numerics import scramble
from jaxclar._graph import neighbours
from jaxclar._graph.embedding import Embedding, Rough, embed
from jaxclar._graph.forms import Dense, Sparse
from jaxclar._runtime.compilation import compiled


@compiled("phi")
def build(
    factors: Spectrum, active: Array, recipes: Recipe, index: Array, phi: float
) -> tuple[Dense | Sparse, Array]:
    """A graph on the active samples, and each sample's nearest neighbours, with -1 for none.

    `factors` holds K for every point of the path, with one V for each or one for all.
    """
    point, *style = (column[index] for column in recipes)
    V = factors.V[point] if factors.V.ndim == 3 else factors.V
    K = Spectrum(V, factors.values[point], factors.null[point], active)
    rows = neighbours.codes(K, active).astype(jnp.float32)  # no judgement here needs more
    near = neighbours.nearest(rows)
    graph: Dense | Sparse = neighbours.thin(near, neighbours.Style(*style), phi)
    if len(rows) <= RULE.dense_samples:  # a product is then faster than following the edges
        graph = Dense(neighbours.matrix(rows, graph, neighbours.Style(*style), phi))  # type: ignore[arg-type]
    return graph, jnp.where(near.cosines != 0, near.index, -1)[: RULE.voters]


def _embed(graph: Dense | Sparse, active: Array, needed: Array, guess: Array) -> Embedding:
    return embed(graph, active, guess.shape[1], needed, Rough(jnp.float32(RULE.tol), guess))


_embed_dense, _embed_sparse = compiled()(_embed), compiled(quick=False)(_embed)


def embed_roughly(graph: Dense | Sparse, active: Array, needed: Any, guess: Any) -> Embedding:
    """As many eigenpairs as `guess` has columns. It holds the last graph's, to start from."""
    return (_embed_dense if isinstance(graph, Dense) else _embed_sparse)(
        graph, active, needed, guess
    )


def no_guess(n: int, count: int) -> np.ndarray:
    """The first `guess`."""
    return np.zeros((n, min(count, n)), np.float32)


@compiled()
def subset(factors: Spectrum, active: Array) -> tuple[Spectrum, Array, Array]:
    """The factors on a fixed random subset of the active samples, its mask and its indices."""
    luck = jnp.where(active, scramble(jnp.cumsum(active), 1, jnp.float32)[:, 0], -2)
    index = jnp.sort(lax.top_k(luck, RULE.subset)[1])
    V = jnp.take(factors.V, index, axis=-2)
    return factors._replace(V=V, mask=None), active[index], index  # type: ignore[arg-type]
