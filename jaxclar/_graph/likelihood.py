"""Cut a graph by the likelihood of a block model, in which each cluster has its own rate of edges.

The weights of the graph sum to 1. If a cluster has the weight a inside it and the volume v, its
part of the log-likelihood is a log(a / v^2). The sum I of these parts is about the information that
one end of an edge gives on the other end's cluster. It grows with the entropy H of the volumes, so
by itself it likes even sizes, and splits a large cluster that has no seam. A `charge` on the
entropy curbs that: the objective is I - charge H.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclar._base import loops
from jaxclar._base.numerics import divide, scramble
from jaxclar._graph import merging
from jaxclar._graph.forms import Graph
from jaxclar._graph.kmeans import members

_TINY = 1e-12


class Fit(NamedTuple):
    """How well a partition explains a graph."""

    information: Array
    entropy: Array

    @property
    def share(self) -> Array:
        """I / H, which is 1 if no edge is cut and 0 for labels that are drawn at random."""
        return jnp.clip(divide(self.information, self.entropy), 0, 1)


def _part(inside: Array, volume: Array, charge: Array | float) -> Array:
    """A cluster's part of I - charge H."""
    log_inside, log_volume = (jnp.log(jnp.maximum(a, _TINY)) for a in (inside, volume))
    return inside * log_inside + (charge * volume - 2 * inside) * log_volume


def fit(inside: Array, volume: Array) -> Fit:
    """From each cluster's inner weight and volume, along the last axis."""
    entropy = -jnp.sum(volume * jnp.log(jnp.maximum(volume, _TINY)), axis=-1)
    return Fit(_part(inside, volume, 0.0).sum(axis=-1), entropy)


def fit_of(between: Array) -> Fit:
    """From the weights between the clusters."""
    return fit(jnp.diag(between), between.sum(axis=1))


def contract(graph: Graph, labels: Array, size: int) -> Array:
    """The (size, size) weights between the clusters."""
    member = members(labels, size, jnp.float32)
    return member @ graph.times(member.T)


def share_explained(graph: Graph, labels: Array, size: int) -> Array:
    """The `Fit.share` of these labels in one graph."""
    return fit_of(contract(graph, labels, size)).share


def move(
    graph: Graph, labels: Array, size: int, charge: Array | float, rounds: int, seed: Array
) -> Array:
    """Move samples to the cluster that gains most. In each round a random half of them may."""
    degree, place = graph.degrees(), loops.running_total((labels >= 0).astype(jnp.uint32))

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        labels, turn, _ = carry
        member = members(labels, size, jnp.float32).T
        links = graph.times(member)
        own = jnp.sum(links * member, axis=1)
        inside, volume = own @ member, degree @ member
        now, left = _part(inside, volume, charge), volume[labels] - degree
        leaving = _part(inside[labels] - 2 * own, left, charge) - now[labels]
        joined = _part(inside[None, :] + 2 * links, volume[None, :] + degree[:, None], charge)
        joining = jnp.where((links > 0) & (member == 0), joined - now[None, :], -jnp.inf)
        coin = scramble(place + (seed + turn.astype(jnp.uint32)) * 1_000_003, 1, jnp.float32)[:, 0]
        target = lax.argmax(joining, 1, jnp.int32)
        gain = leaving + jnp.take_along_axis(joining, target[:, None], axis=1)[:, 0]
        would = (gain > 0) & (left > degree / 100) & (labels >= 0)
        return jnp.where(would & (coin > 0), target, labels), turn + 1, would.any()

    first = labels, jnp.int32(0), jnp.array(True)
    return loops.while_loop(lambda carry: carry[2] & (carry[1] < rounds), step, first)[0]


def merge(between: Array, charge: Array | float, least: Array | int) -> Array:
    """The levels of `merging.agglomerate`, for pieces with these weights between them."""

    def gains(pieces: tuple[Array, Array, Array], i: Array) -> Array:
        between, inside, volume = pieces
        now = _part(inside, volume, charge)
        return _part(inside + inside[i] + 2 * between[i], volume + volume[i], charge) - now - now[i]

    def join(pieces: tuple[Array, Array, Array], i: Array, j: Array) -> tuple[Array, Array, Array]:
        between, inside, volume = pieces
        both, inside = between[i] + between[j], inside.at[i].add(inside[j] + 2 * between[i, j])
        return between.at[i].set(both).at[:, i].set(both), inside, merging.add_row(volume, i, j)

    volume = between.sum(axis=1)
    return merging.agglomerate((between, jnp.diag(between), volume), volume > 0, gains, join, least)
