"""Where the graphs come from. A source is one function that returns `Proposals`."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxclar._base.data import Data
from jaxclar._base.factors import Basis, Spectrum, leading_basis
from jaxclar._graph.neighbours import Style
from jaxclar._rule import path, views
from jaxclar._runtime.compilation import compiled
from jaxclar._solver.solution import Options
from jaxclar._stages.representation import Representation
from jaxclar._stages.samples import Samples
from jaxclar._stages.settings import Settings

SUBSPACE, SIGNED = Style(np.int32(6)), Style(np.int32(16), signed=np.True_, tapered=np.True_)
# The effective ranks of Z for each cluster. The first two are solved with the user's norm.
RANKS = (2, 4, 1, 8)

_leading_basis, _scalar_path = compiled(leading_basis), compiled(path.scalar_path)
_robust_path = compiled(path.robust_path, optimise="fully")
_rooted, _balanced = compiled(views.rooted), compiled(views.balanced)

# The signed graphs: each view of the data, with the ranks at which it gives one.
SIGNED_RANKS = {_balanced: (1,), _rooted: (1, 2, 8)}


class Proposals(NamedTuple):
    """Graphs to build: each from one of a stack of factors, in a style."""

    factors: Spectrum
    graphs: Sequence[tuple[int, Style]]


Source = Callable[[], Proposals]


class Sources(NamedTuple):
    """What a search may draw on, in the order in which it does."""

    first: Sequence[Source]
    whole: Spectrum | None = None  # the factors whose whole affinities help the subspaces to judge
    near_subspaces: Sequence[Source] = ()  # if the first disagree, and the spectrum has a cliff
    otherwise: Sequence[Source] = ()  # if it has none; the Z of the last graph also votes
    ranks: tuple[int, ...] = ()  # of each graph of `first` and `otherwise`
    twins: Sequence[Source] = ()  # one graph with signs and without, to tell which suits the data


def basis_of(X: Data, settings: Settings) -> Basis:
    """The leading directions of unit samples."""
    width = min(settings.directions(settings.max_k), X.shape[1])
    if settings.landmarks is not None:  # with so many samples, padding the features would cost
        width = min(width, X.shape[0])
    wanted = settings.directions(settings.k)
    return _leading_basis(X, wanted, width=width, complete=settings.complete_basis)


def frobenius_path(samples: Samples, ranks: Any, k: Any, settings: Settings) -> Representation:
    """The representations at the effective ranks `ranks` times k, stacked."""
    basis, options = samples.basis, settings.options
    assert basis is not None
    options = options if options.is_diagonal else Options("fro", "logdet", options.max_iter)
    given = np.asarray(ranks, np.float32), k, settings.numbers, samples.status
    solved = _scalar_path(basis.s, basis.tail_energy, samples.count, *given, options=options)
    return solved.on(basis, samples.mask)


def first_path(samples: Samples, settings: Settings) -> Representation:
    """The representations in the user's own norm. The result reports one of the first two."""
    if settings.options.is_diagonal:
        return frobenius_path(samples, RANKS, settings.k, settings)
    given = np.array(RANKS[:2], np.float32), settings.k, settings.numbers, samples.status
    solved = _robust_path(samples.X, samples.mask, samples.basis, *given, options=settings.options)
    return solved.on(None, samples.mask)


def in_view(samples: Samples, view: Callable[[Data], Data], settings: Settings) -> Samples:
    """The same samples seen another way, with a basis of their own."""
    X = view(samples.X)
    count = samples.count if settings.landmarks is None else _count(samples.mask)
    return samples._replace(X=X, basis=basis_of(X, settings), count=count)


@compiled
def _count(mask: Array) -> Array:
    return mask.sum(dtype=np.int32)


@compiled
def _without_error(X: Array, E: Array) -> Array:
    return X - E[1]


def for_labels(samples: Samples, first: Representation, settings: Settings) -> Sources:
    """The graphs of lam="auto"."""

    def source(view: Any, style: Style, ranks: Sequence[int]) -> Source:
        def propose() -> Proposals:
            seen, solved = samples, first
            if not settings.options.is_diagonal:  # a robust solve is costly, so its errors are
                seen = seen._replace(X=_without_error(seen.X, first.E))  # taken out just once
            if view is not None or not settings.options.is_diagonal:
                seen = in_view(seen, view or (lambda X: X), settings)
                solved = frobenius_path(seen, RANKS, settings.k, settings)
            return Proposals(solved.K, [(RANKS.index(rank), style) for rank in ranks])

        return propose

    return Sources(
        first=[lambda: Proposals(first.K, [(0, SUBSPACE), (1, SUBSPACE)])],
        whole=first.K,
        near_subspaces=[source(None, SUBSPACE, (1, 8))],
        otherwise=[source(view, SIGNED, ranks) for view, ranks in SIGNED_RANKS.items()],
        ranks=tuple(itertools.chain(RANKS[:2], *SIGNED_RANKS.values())),
        twins=[lambda: Proposals(first.K, [(0, SIGNED), (0, SIGNED._replace(signed=np.False_))])],
    )


def for_factors(factors: Spectrum) -> Sources:
    """Both styles of graph, for each of a stack of representations that came from elsewhere."""
    graphs = [(point, style) for point in range(len(factors.null)) for style in (SUBSPACE, SIGNED)]
    return Sources([functools.partial(Proposals, factors, graphs)], whole=factors)


def for_levels(samples: Samples, settings: Settings) -> Sources:
    """The graphs whose pieces k="auto" merges. Their ranks follow the most that k may be."""

    def source(view: Any, *graphs: tuple[int, Style]) -> Source:
        def propose() -> Proposals:
            seen = samples if view is None else in_view(samples, view, settings)
            solved = frobenius_path(seen, (0.4, 0.7, 1.4, 1.4), _at_least_20(settings.k), settings)
            return Proposals(solved.K, graphs)

        return propose

    return Sources(
        first=[source(None, (1, SUBSPACE), (2, SUBSPACE))],
        otherwise=[source(None, (0, SIGNED)), source(_rooted, (1, SIGNED), (2, SIGNED))],
    )


def _at_least_20(k: Any) -> Any:
    return k + (k < 20) * (20 - k)
