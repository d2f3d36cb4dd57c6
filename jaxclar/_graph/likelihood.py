"""Cut a graph by the likelihood of a block model, in which each cluster has its own rate of edges.

The weights of the graph sum to 1. If a cluster has the weight a inside it and the volume v, its
part of the log-likelihood is a log(a / v^2). The sum I of these parts is about the information that
one end of an edge gives on the other end's cluster. It grows with the entropy H of the volumes, so
by itself it likes even sizes, and splits a large cluster that has no boundary in it. A `penalty`
on the entropy curbs that, so the objective is I - penalty H.
"""

from typing import NamedTuple

import numpy as np

from jaxclar._arrays import draws, loops
from jaxclar._arrays.backend import Array, namespace, put_row_and_column, segment_sum
from jaxclar._arrays.numerics import divide
from jaxclar._graph import merging
from jaxclar._graph.embedding import Graph, degrees
from jaxclar._graph.labels import indicator
from jaxclar._graph.neighbours import Edges


class Likelihood(NamedTuple):
    """How well a partition explains a graph."""

    information: Array
    entropy: Array

    @property
    def share(self) -> Array:
        """I / H, which is 1 if no edge is cut and 0 for labels that are drawn at random."""
        return namespace(self).clip(divide(self.information, self.entropy), 0, 1)


def _log(a: Array) -> Array:
    xp = namespace(a)
    return xp.log(xp.maximum(a, 1e-12))


def _part(inside: Array, volume: Array, penalty: Array) -> Array:
    """Return a cluster's part of I - penalty H."""
    return inside * _log(inside) + (penalty * volume - 2 * inside) * _log(volume)


def of_labels(edges: Edges, labels: Array, size: int) -> Likelihood:
    """Return I and H in each of a stack of graphs."""
    xp, count = namespace(edges, labels), len(edges.ends)
    is_kept = labels[edges.ends] == labels[None, :, None]
    kept = xp.einsum("gnj,gnj->gn", edges.weights, is_kept.astype(np.float32))
    place = xp.where(labels[None] >= 0, labels[None] + size * np.arange(count)[:, None], -1)
    inside = segment_sum(2 * kept, place, count * size).reshape(count, size)
    volume = segment_sum(edges.degrees, place, count * size).reshape(count, size)
    return Likelihood(_part(inside, volume, 0).sum(axis=1), -(volume * _log(volume)).sum(axis=1))


def contract(graph: Graph, labels: Array, size: int) -> Array:
    """Return the (size, size) weights between the clusters."""
    member = indicator(labels, size)
    return member.T @ (graph @ member)


def move(graph: Graph, labels: Array, size: int, penalty: Array, rounds: int, seed: Array) -> Array:
    """Move samples to the cluster that gains most. In each round a random half of them may."""
    xp, degree, samples = namespace(graph, labels), degrees(graph), np.arange(len(labels))
    may_move = draws.normal(labels >= 0, rounds, seed + 1) > 0

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        labels, turn, _ = carry
        member = indicator(labels, size)
        links = graph @ member
        own = links[samples, labels]
        inside, volume = own @ member, degree @ member
        now, left = _part(inside, volume, penalty), volume[labels] - degree
        leaving = _part(inside[labels] - 2 * own, left, penalty) - now[labels]
        joined = _part(inside[None, :] + 2 * links, volume[None, :] + degree[:, None], penalty)
        joining = xp.where((links > 0) & (member == 0), joined - now[None, :], -np.inf)
        target = joining.argmax(axis=1).astype(np.int32)
        gains = (leaving + joining[samples, target] > 0) & (left > degree / 100) & (labels >= 0)
        return xp.where(gains & may_move[:, turn], target, labels), turn + 1, gains.any()

    first = labels, np.int32(0), np.True_
    return loops.while_loop(lambda carry: carry[2] & (carry[1] < rounds), step, first)[0]


def merge(between: Array, penalty: Array, least: Array) -> Array:
    """Return the levels of `merging.agglomerate`, for groups with these weights between them."""

    def gains(groups: tuple[Array, ...], i: Array) -> Array:
        between, inside, volume, now = groups
        joined = _part(inside + inside[i] + 2 * between[i], volume + volume[i], penalty)
        return joined - now - now[i]

    def join(groups: tuple[Array, ...], i: Array, j: Array, gain: Array) -> tuple[Array, ...]:
        between, inside, volume, now = groups
        inside, now = merging.join(inside, i, j, 2 * between[i, j]), merging.join(now, i, j, gain)
        between = put_row_and_column(between, i, between[i] + between[j])
        return between, inside, merging.join(volume, i, j), now

    inside, volume = between.diagonal(), between.sum(axis=1)
    groups = between.copy(), inside, volume, _part(inside, volume, penalty)
    return merging.agglomerate(groups, volume > 0, gains, join, least)
