"""From a view of the samples to a Z, and from a Z to a graph of neighbours."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxclar._arrays.numerics import divide, eigh, unit_rows
from jaxclar._graph.edges import Edges
from jaxclar._graph.neighbours import Neighbours, Style, edge_weights
from jaxclar._solver.path import frobenius_lam, share_kept

SHARP = Style(6, signed=False, tapered=False)  # the paper's affinity, which suits subspaces
SIGNED = Style(16, signed=True, tapered=True)  # suits cones and blobs
UNSIGNED = Style(16, signed=False, tapered=True)  # suits very noisy subspaces

_LEARNT_DIRECTIONS, _LEAST_LEARNT_DIRECTIONS = 6, 64  # for each cluster, and in all
_MOST_WEIGHT = 10  # that of a direction in which neighbours do not differ at all


class Factor(NamedTuple):
    """The symmetric Z = V diag(gains) V'."""

    V: np.ndarray  # (n, r)
    gains: np.ndarray  # (r,)

    @property
    def rows(self) -> np.ndarray:
        """The rows whose cosines the paper's affinity takes."""
        return self.V * np.sqrt(self.gains)


class View(NamedTuple):
    """The samples' side of the SVD of some form of the data, and the solver's answer to it."""

    V: np.ndarray  # (n, r)
    s: np.ndarray  # (r,)
    tail_energy: Any  # beyond those r directions
    total: int  # how many samples the SVD is of
    response: np.ndarray  # as `path.response` gives it

    def leading(self, width: int) -> "View":
        """Return the view with no more than so many directions."""
        tail_energy = self.tail_energy + np.sum(self.s[width:] ** 2)
        return self._replace(V=self.V[:, :width], s=self.s[:width], tail_energy=tail_energy)

    def lam(self, rank: float) -> float:
        """Return the lam at which the trace of Z is `rank`.

        A Z of nearly full rank is the identity, which joins nothing. So the rank is bounded.
        """
        bounded = np.float32(min(rank, max(len(self.V) * 2 / 3, 2)))
        return frobenius_lam(self.s, self.tail_energy, bounded, self.response)

    def at_rank(self, rank: float) -> Factor:
        """Return the Z whose trace is `rank`."""
        return Factor(self.V, share_kept(self.response, self.lam(rank) * self.s**2))


class Graph(NamedTuple):
    """The graph W = A + A', whose weights sum to 1. Row i of A has `weights[i]` at `ends[i]`."""

    W: sparse.csr_array
    degrees: np.ndarray  # (n,)
    ends: np.ndarray  # (n, neighbours), the nearest first
    weights: np.ndarray  # (n, neighbours)


class Tools(NamedTuple):
    """How the user wants graphs built and cut."""

    nearest: Callable[..., Neighbours]  # `neighbours.nearest`, which may run on a device
    phi: float = 2
    seed: int = 0
    restarts: int = 1  # of k-means

    def graph(self, rows: np.ndarray, style: Style) -> Graph:
        """Join each row to those with the largest cosines."""
        unit = unit_rows(rows).astype(np.float32, copy=False)
        found = self.nearest(unit, signed=style.signed, count=style.neighbours + 1)
        ends, weights = found.samples[:, :-1], edge_weights(found.cosines, style, self.phi)
        weights = divide(weights, 2 * weights.sum())
        W = Edges(ends, weights).graph()
        return Graph(W, W.sum(axis=1), ends, weights)


def learnt_rows(view: View, graphs: Sequence[Graph], k: int) -> np.ndarray:
    """Return the samples in the directions that vary slowly between neighbours in the graphs.

    This is discriminant analysis, with neighbours in the place of classes.
    """
    width = min(max(_LEARNT_DIRECTIONS * k, _LEAST_LEARNT_DIRECTIONS), max(len(view.V) // 3, 2))
    V = np.ascontiguousarray(view.V[:, :width])
    neighbours_mean = sum(divide(1.0, one.degrees)[:, None] * (one.W @ V) for one in graphs)
    shared = V.T @ neighbours_mean / len(graphs)
    steadiness, directions = eigh((shared + shared.T) / 2)
    steadiness = np.clip(steadiness, 0, 1)
    return V @ (directions * np.sqrt(steadiness / (1 + 1 / _MOST_WEIGHT - steadiness)))
