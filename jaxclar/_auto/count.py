"""Estimate the number of clusters from the spectra of a few graphs."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclar._auto import graphs
from jaxclar._auto.rule import RULE, Recipe
from jaxclar._base.factors import Spectrum
from jaxclar._runtime import host
from jaxclar._runtime.compilation import compiled


class Count(NamedTuple):
    """An estimate of k."""

    k: Array
    cut_short: Array  # whether a higher bound might have given a higher answer


@compiled()
def _record(spectra: Array, index: Array, values: Array) -> Array:
    return spectra.at[index].set(jnp.maximum(1 - values, 0))


@compiled()
def _decide(spectra: Array, active: Array, low: Array, high: Array) -> Count:
    gaps = jnp.diff(jnp.log(spectra + RULE.gap_floor), axis=1).max(axis=0)
    ks = jnp.arange(1, len(gaps) + 1, dtype=jnp.int32)
    allowed = (ks >= jnp.maximum(low, 2)) & (ks <= high) & (ks < active.sum())
    k = jnp.maximum(lax.argmax(jnp.where(allowed, gaps, -jnp.inf), 0, jnp.int32) + 1, low)
    return Count(k, k >= high)


def spectra(
    factors: Spectrum, active: Array, recipes: Recipe, high: Any, max_k: int, phi: float
) -> Array:
    """The `max_k` + 2 smallest Laplacian eigenvalues of each recipe's graph."""

    def step(index: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        graph, _ = graphs.build(factors, active, recipes, index, phi)
        embedding = graphs.embed_roughly(graph, active, high + 2, carry[1])
        return _record(carry[0], index, embedding.values), embedding.vectors

    size, guess = len(recipes.point), graphs.no_guess(len(active), max_k + 2)
    return host.repeat(size, step, (np.zeros((size, guess.shape[1]), np.float32), guess))[0]


def estimate(
    factors: Spectrum,
    active: Array,
    recipes: Recipe,
    bounds: tuple[Any, Any],
    max_k: int,
    phi: float,
) -> Count:
    """The k within `bounds` that has the clearest gap."""
    factors = factors._replace(mask=None)  # type: ignore[arg-type]
    if len(active) > RULE.most_surveyed:
        factors, active, _ = graphs.subset(factors, active)
    return _decide(spectra(factors, active, recipes, bounds[1], max_k, phi), active, *bounds)
