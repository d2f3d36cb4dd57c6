"""Choosing lam, the graph and k without labels. docs/automatic.md gives the reasoning."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclar._auto.path import at_rank
from jaxclar._auto.scoring import best_candidate
from jaxclar._base.numerics import unit_rows
from jaxclar._graph.kmeans import kmeans
from jaxclar._graph.ncut import cut, embed
from jaxclar._graph.neighbours import strongest, thin
from jaxclar._solver.solution import Numbers, Options
from jaxclar._stages.plan import Plan
from jaxclar._stages.representation import Representation, Samples, represent
from jaxclar._status import failed

# Effective ranks for each cluster. Off the diagonal path each costs a dense solve.
_RANKS = {True: (1, 2, 3, 4, 6, 8), False: (1.5, 3, 6)}
_NEIGHBOURS = (0, 5, 8, 24)
# The same for estimating k, when ranks cannot yet be counted by cluster.
_SURVEY_RANKS = (4, 6, 8, 12, 16, 24, 32, 64)
_SURVEY_NEIGHBOURS = (0, 8, 24)


class Partition(NamedTuple):
    """Labels for some `Samples`, and how they came about."""

    labels: Array
    k: Array
    neighbours: Array
    representation: Representation


def _laplacian(values: Array) -> Array:
    return jnp.maximum(1 - values, 0)


def _gaps(W: Array, mask: Array, max_k: int) -> Array:
    """For k from 2 to max_k, the largest log ratio of Laplacian eigenvalues k + 1 and k."""
    ranked, count = strongest(W), min(max_k + 1, len(W))

    def gaps(neighbours: Array) -> Array:
        values = embed(thin(W, ranked, neighbours), mask, count, jnp.int32(count)).values
        return jnp.diff(jnp.log(_laplacian(values) + 3e-3))[1:]

    found = lax.map(gaps, jnp.array(_SURVEY_NEIGHBOURS)).max(axis=0)
    return jnp.where(jnp.arange(2, count) < mask.sum(), found, -jnp.inf)


def _best_k(gaps: Array, mask: Array) -> Array:
    k = gaps.argmax() + 2 if gaps.size else 1
    return jnp.minimum(k, mask.sum()).astype(jnp.int32)


def _survey_k(samples: Samples, numbers: Numbers, status: Array, plan: Plan) -> Array:
    """The k with the clearest gap anywhere on the Frobenius path, which costs no dense solve."""
    light = plan._replace(options=Options("fro", "logdet", plan.options.max_iter))

    def gaps(rank: Array) -> Array:
        W = at_rank(samples, rank, numbers, status, light).affinity(plan.phi)
        return _gaps(W, samples.mask, plan.max_k)

    ranks = jnp.array(_SURVEY_RANKS, samples.X.dtype)
    return _best_k(lax.map(gaps, ranks).max(axis=0), samples.mask)


def _search(
    samples: Samples, k: Array, key: Array, numbers: Numbers, status: Array, plan: Plan
) -> Partition:
    """Cut every graph at every point of the path, and keep the best partition."""
    mask, neighbours = samples.mask, jnp.array(_NEIGHBOURS, jnp.int32)

    def candidates(rank: Array) -> tuple[Representation, Array, Array]:
        found = at_rank(samples, rank * k.astype(rank.dtype), numbers, status, plan)
        W = found.affinity(plan.phi)
        ranked = strongest(W)

        def candidate(count: Array) -> tuple[Array, Array]:
            embedding = embed(thin(W, ranked, count), mask, min(plan.max_k + 1, len(W)), k + 1)
            points = unit_rows(embedding.leading(k))
            values = _laplacian(embedding.values) + 1e-5
            within = jnp.mean(values, where=jnp.arange(len(values)) < k)
            blur = jnp.log(within / values[jnp.minimum(k, len(values) - 1)])
            labels = kmeans(points, mask, k, plan.max_k, key, plan.n_init)
            return labels, jnp.where(failed(found.status), 1e9, blur)

        labels, blur = lax.map(candidate, neighbours)
        return found, labels, blur

    path, labels, blur = lax.map(candidates, jnp.array(_RANKS[plan.diagonal], samples.X.dtype))
    labels = labels.reshape(blur.size, -1)
    best = best_candidate(samples, labels, blur.ravel(), k, plan.max_k)
    point, graph = jnp.divmod(best, len(neighbours))
    return Partition(labels[best], k, neighbours[graph], jax.tree.map(lambda a: a[point], path))


def partition(
    samples: Samples, k: Array, key: Array, numbers: Numbers, status: Array, plan: Plan
) -> Partition:
    """Labels for the samples. With lam and k given, this is the paper's method and no more."""
    if plan.choose_lam:
        k = _survey_k(samples, numbers, status, plan) if plan.choose_k else k
        return _search(samples, k, key, numbers, status, plan)
    found = represent(samples, numbers, status, plan)
    W = found.affinity(plan.phi)
    k = _best_k(_gaps(W, samples.mask, plan.max_k), samples.mask) if plan.choose_k else k
    return Partition(cut(W, samples.mask, k, plan.max_k, key, plan.n_init), k, jnp.int32(0), found)
