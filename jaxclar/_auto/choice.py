"""From a stack of factors to the best partition among their graphs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclar._auto import confidence, graphs, rule
from jaxclar._auto.candidates import Effort, Pool, propose, vector_count
from jaxclar._auto.rule import RULE, Recipe
from jaxclar._auto.scoring import Evidence, scores
from jaxclar._base.factors import Spectrum
from jaxclar._graph.kmeans import fill_empty, renumber
from jaxclar._graph.neighbours import Style
from jaxclar._runtime.compilation import compiled
from jaxclar._stages.plan import Cutting


class Choice(NamedTuple):
    """The winning candidate."""

    labels: Array
    confidence: Array | None
    k: Any  # less than was asked for if there are not that many distinct samples
    point: Any
    style: Style


@compiled("max_k", loops="short")
def _begin(
    original: Array, k: Array, key: Array, restarts: Any, max_k: int
) -> tuple[Array, Effort]:
    active = original == lax.iota(jnp.int32, len(original))
    k = jnp.clip(jnp.minimum(k, active.sum(dtype=jnp.int32)), 1, max_k)
    words = jax.random.key_data(key)
    return active, Effort(k, vector_count(k), words[0] * 40_503 + words[-1] * 257, restarts)


@compiled("max_k", loops="short")
def _finalists(
    pool: Pool, recipes: Recipe, data: Evidence | None, index: Array, k: Array, max_k: int
) -> Recipe:
    data = data and data._replace(points=data.points[index])
    best = lax.top_k(-scores(pool, data, k, max_k).min(axis=1), RULE.finalists)[1]
    return jax.tree.map(lambda column: column[best], recipes)


@compiled("max_k", loops="short")
def _judge(
    pool: Pool,
    recipes: Recipe,
    data: Evidence | None,
    original: Array,
    mask: Array,
    k: Array,
    max_k: int,
) -> Choice:
    n, score = len(mask), scores(pool, data, k, max_k).ravel()
    best, candidates = lax.argmin(score, 0, jnp.int32), pool.labels.reshape(-1, n)
    labels = fill_empty(candidates[best], pool.spread.reshape(-1, n)[best], k, max_k)
    others = jnp.where(jnp.arange(len(score)) // 2 == best // 2, jnp.inf, score)
    rivals = jnp.exp((others.min() - others) / RULE.rival_margin)
    sure = confidence.confidence(labels, pool, rivals, max_k)
    # A copy follows its original. A sample of zeros lies in every subspace, so any label is true.
    first = labels[jnp.argmax(labels >= 0)]
    labels = jnp.where(mask, jnp.maximum(jnp.where(original >= 0, labels[original], first), 0), -1)
    point, *style = (column[best // 2] for column in recipes)
    sure = jnp.where(original >= 0, sure[original], 0)
    return Choice(renumber(labels, max_k), sure, k, point, Style(*style))


def choose(
    factors: Spectrum,
    recipes: Recipe,
    data: Evidence | None,
    original: Array,
    k: Any,
    key: Array,
    cutting: Cutting,
) -> Choice:
    """Propose, cut and judge."""
    (max_k, phi, n_init), mask = cutting, factors.mask
    factors = factors._replace(mask=None)  # type: ignore[arg-type]
    active, effort = _begin(original, k, key, np.int32(-(-n_init // 5)), max_k)
    if len(active) > RULE.most_surveyed:
        few, among, index = graphs.subset(factors, active, RULE.subset)
        pool = propose(few, among, recipes, effort, max_k, phi)
        recipes = _finalists(pool, recipes, data, index, effort.k, max_k)
        effort = effort._replace(restarts=np.int32(-(-n_init // 2)))
    pool = propose(factors, active, recipes, effort, max_k, phi)
    return _judge(pool, recipes, data, original, mask, effort.k, max_k)


def assess(factors: Spectrum, labels: Array, k: Any, cutting: Cutting) -> Array:
    """The confidence of labels that came from elsewhere, by the graphs of these factors."""
    (max_k, phi, _), recipes = cutting, rule.for_styles(1, len(labels))
    original = jnp.where(labels >= 0, jnp.arange(len(labels), dtype=jnp.int32), -1)
    active, effort = _begin(original, k, jax.random.key(0), np.int32(2), max_k)
    pool = propose(factors._replace(mask=None), active, recipes, effort, max_k, phi)  # type: ignore[arg-type]
    return confidence.confidence(labels, pool, np.ones(2 * len(recipes.point), bool), max_k)
