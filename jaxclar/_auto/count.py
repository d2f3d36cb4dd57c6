"""Estimate the number of clusters from the spectra of many graphs.

A graph with k clear clusters has k Laplacian eigenvalues near zero, and then a gap.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclar._auto import graphs, rule
from jaxclar._auto.rule import RULE
from jaxclar._base.factors import Spectrum
from jaxclar._runtime import host
from jaxclar._runtime.compilation import compiled
from jaxclar._runtime.meshes import in_any_mesh
from jaxclar._stages.plan import Cutting


class Count(NamedTuple):
    """An estimate of k."""

    k: Any
    cut_short: Any  # whether a higher bound might have given a higher answer


@compiled(loops="short")
def _record(spectra: Array, index: Array, values: Array) -> Array:
    return spectra.at[index].set(jnp.maximum(1 - values, 0))


@compiled(loops="short")
def _decide(spectra: Any, ranks: Any, active: Array, low: Array, high: Array) -> Count:
    n, ks = active.sum(dtype=jnp.int32), jnp.arange(1, spectra.shape[1] + 1, dtype=jnp.int32)
    gaps = jnp.diff(jnp.log(spectra + RULE.gap_floor), axis=1, append=0.0)
    gaps = jnp.where(ranks[:, None] >= RULE.least_rank * ks[None, :], gaps, 0).max(axis=0)
    # Of two full gaps the later wins: the earlier only sets groups of clusters apart.
    gaps = jnp.minimum(gaps, RULE.full_gap) * (1 + 0.003 * jnp.log(ks.astype(gaps.dtype)))
    gaps = jnp.where((ks >= jnp.maximum(low, 2)) & (ks <= high) & (ks < n), gaps, -1)
    weak, best = gaps.max() < RULE.weak_gap, lax.argmax(gaps, 0, jnp.int32) + 1
    # Without the thinnest graphs, which fall apart by themselves.
    styles = len(RULE.count_neighbours)
    after = spectra.reshape(-1, styles, len(ks))[:, 1:, jnp.minimum(high, len(ks) - 1)].min()
    full, crowded = after < RULE.crowded[0], after < RULE.crowded[1]
    k = jnp.where(
        weak & full, high, jnp.where(gaps.max() < jnp.where(low > 1, 0, RULE.weak_gap), low, best)
    )
    doubtful = (k >= high) | (full & (gaps.max() < RULE.full_gap)) | (weak & crowded)
    return Count(k, doubtful & (high < n))


@in_any_mesh
def estimate(
    factors: Spectrum, ranks: Any, active: Array, bounds: tuple[Any, Any], cutting: Cutting
) -> Count:
    """The k within `bounds` that has the clearest gap. `ranks` is None where they are unknown."""
    (max_k, phi, _), recipes = cutting, rule.for_counting(len(factors.null))
    factors, size = factors._replace(mask=None), rule.count_subset(max_k)  # type: ignore[arg-type]
    if len(active) > size:
        factors, active, _ = graphs.subset(factors, active, size)

    def step(index: Any, carry: tuple[Any, graphs.Last]) -> tuple[Any, graphs.Last]:
        embedding, last = graphs.embed_next(
            factors, active, recipes, index, bounds[1] + 1, phi, carry[1]
        )
        return _record(carry[0], index, embedding.values), last

    first = graphs.nothing_yet(len(active), max_k + 1)
    blank = np.zeros((len(recipes.point), first.vectors.shape[1]), np.float32)
    spectra = host.repeat(len(blank), step, (blank, first))[0]
    reach = np.full(len(blank), np.inf, np.float32) if ranks is None else ranks[recipes.point]
    return _decide(spectra, reach, active, *bounds)
