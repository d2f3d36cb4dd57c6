"""The representations whose graphs a search cuts: those of the rule's table, or given ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array, namespace, put
from jaxclar._arrays.factors import Spectrum
from jaxclar._consensus.rule import Row
from jaxclar._graph.neighbours import Edges, Style, thinned_graph
from jaxclar._pipeline.settings import Settings
from jaxclar._samples.prepare import Samples
from jaxclar._samples.views import Views, leading_basis, views_of
from jaxclar._solver import path
from jaxclar._solver.model import Model
from jaxclar._solver.representation import Representation


class Graphs(NamedTuple):
    """Graphs to build. Graph i has the affinity of V[source[i]] diag(gains[i]) V[source[i]]'."""

    V: Array  # (sources, n, r)
    source: Array  # (graphs,)
    gains: Array  # (graphs, r)
    signed: Array  # (graphs,)

    def build(self, i: Array, style: Style, active: Array, settings: Settings) -> Edges:
        """Return graph i, thinned in a style."""
        xp = namespace(self, i)
        V, gains = xp.asarray(self.V)[xp.asarray(self.source)[i]], xp.asarray(self.gains)[i]
        K = Spectrum(V, gains, np.zeros((), V.dtype), active)
        return thinned_graph(K, style, settings.phi, settings.approximate)


def _gains(K: Spectrum) -> Array:
    return namespace(K).maximum(K.values - K.null[:, None], 0)


def given(K: Spectrum) -> Graphs:
    """Return an unsigned and a signed graph for each of a stack of factors."""
    xp, source = namespace(K), np.arange(2 * len(K.null)) // 2
    return Graphs(K.V, xp.asarray(source), _gains(K)[source], xp.arange(len(source)) % 2 == 1)


def from_table(
    table: Row, views: Views, samples: Samples, settings: Settings
) -> tuple[Graphs, Representation]:
    """Solve with the Frobenius norm for each row of a table, whose ranks are totals."""
    numbers = settings.numbers if settings.is_diagonal else settings.numbers._replace(model=Model())

    def solve(row: Row) -> Representation:
        view = Views(None, *(A[row.view] for A in views[1:]))
        return path.scalars_at_rank(view, row.rank, numbers, samples.status, settings.options)

    solved = loops.each(solve, table)
    return Graphs(views.V, table.view, _gains(solved.K), table.signed), solved


def as_table(rows: Sequence[Row], factor: Array, samples: Samples) -> Row:
    """Return rows as three arrays, with their ranks multiplied by a factor."""
    view, rank, signed = map(namespace(samples.lengths).asarray, zip(*rows, strict=True))
    return Row(view, (rank * factor).astype(samples.lengths.dtype), signed)


def by_the_rule(
    samples: Samples, near_subspaces: Array, settings: Settings, views: Views | None = None
) -> tuple[Graphs, Representation]:
    """Return the rule's graphs, and a stack of representations that starts with the user's two."""
    xp, rule, k = namespace(samples.lengths), settings.rule, settings.k
    table = as_table(rule.graphs, xp.where(k == 2, rule.least_clusters, k), samples)
    has_views = ~near_subspaces & (settings.kernel is None)  # a kernel's features are arbitrary
    if settings.is_diagonal:
        return from_table(table, views or views_of(samples, has_views), samples, settings)

    # A robust solve is costly, so the other graphs see the data without the errors of one.
    def solve(rank: Array) -> Representation:
        return path.matrices_at_rank(samples, rank, settings.numbers, settings.options)

    robust = loops.each(solve, table.rank[:2])
    X, width = samples.X - robust.E[1], min(settings.directions, len(samples.mask))
    cleaned = samples._replace(X=X, basis=leading_basis(X, width=width))
    V, source, gains, signed = from_table(table, views_of(cleaned, has_views), samples, settings)[0]
    source = put(source, slice(2), len(V) + np.arange(2))
    gains = put(gains, slice(2), _gains(robust.K)[:, :width])
    return Graphs(xp.concatenate([V, robust.K.V[:, :, :width]]), source, gains, signed), robust
