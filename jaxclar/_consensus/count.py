"""k="auto": a level that the data single out, or else the one with the highest modularity."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxclar._consensus import coding
from jaxclar._consensus.eigengaps import Gaps, find_gaps
from jaxclar._consensus.graphs import SHARP, SIGNED, Factor, Tools, View
from jaxclar._consensus.labels import Labels
from jaxclar._consensus.levels import Levels, find_levels
from jaxclar._consensus.merging import agglomerate
from jaxclar._consensus.reading import Reading
from jaxclar._consensus.twins import has_structure

FIRST_BOUND = 20  # Without a cap the search begins with so many clusters, and widens as needed.
_WIDENING = 3
_GAP_RANKS = 6, 12, 24, 48  # of the graphs whose gaps count; more follow for a higher bound
_ELBOW_CLUSTERS = 3  # the coding length takes the noise to begin after at least so many
_SMALL_DROP = 0.5  # nats a sample, which splitting even a true subspace saves
# With far more clusters than the bound the score levels off, and peaks anywhere. So a higher bound
# may give another answer unless the score at the bound has fallen below this share of the peak.
_PLATEAU = 0.99


class Bounds(NamedTuple):
    """Where k may lie."""

    least: int
    first: int  # the most that is looked for at first
    most: int


def range_of(k: int | Bounds) -> tuple[int, int]:
    """Return the fewest and the most clusters that an answer may have."""
    return (k.least, k.most) if isinstance(k, Bounds) else (k, k)


class Count(NamedTuple):
    """An estimate of k."""

    k: int
    cut_short: bool  # whether a higher bound might have given a higher answer
    levels: Levels


def _choose(levels: Levels, singled_out: int, least: int = 0) -> Count:
    """Return the best level from `least` on. One that is `singled_out` gets 1 on top."""
    ks = np.arange(len(levels.scores))
    if singled_out:
        singled_out = max(singled_out, int(np.isnan(levels.scores).sum()))
    scores = levels.scores * (ks >= least) + (ks == singled_out)
    k = int(np.nanargmax(scores))
    may_be_more = k == ks[-1] or scores[-1] > _PLATEAU * scores[k]
    return Count(k, may_be_more and ks[-1] < levels.labels.shape[1], levels._replace(scores=scores))


def _by_gaps(gaps: Gaps, levels: Levels, rows: np.ndarray, tools: Tools) -> tuple[int, bool]:
    """Return the k that the gaps single out, or 0, and whether nothing can overrule it.

    A wide gap, or k = 1 where there is none, stands unless its clusters have structure inside.
    """
    coarse = max(gaps.clear, gaps.wide, 1)
    if not has_structure(rows, levels.labels[coarse], tools):
        return coarse, True
    return gaps.faint if gaps.faint > gaps.clear else 0, False


def _by_elbow(view: View, signal: int, segments: Sequence[Labels], gaps: Gaps, least: int) -> int:
    """Return the k after which another subspace stops shortening the code, helped by the gaps."""
    points = coding.components(view, max(signal / coding.SIGNAL_RANK, _ELBOW_CLUSTERS))[:, :32]
    by_graph = []
    for one in segments:
        groups = coding.Gaussians(points, one)
        agglomerate(groups, 1)
        by_graph.append(groups.lengths[::-1])
    nats = np.min([lengths[: min(map(len, by_graph))] for lengths in by_graph], axis=0)
    drops = np.log(np.maximum(-np.diff(nats), 0) + _SMALL_DROP)  # from k = 1 to 2, and so on
    ks = np.arange(max(least, 2), min(len(gaps.widest), len(drops)) + 1)
    evidence = 2 * (drops[ks - 2] - drops[ks - 1]) + gaps.widest[ks - 1]
    return int(ks[evidence.argmax()]) if len(ks) else least


def _of_views(reading: Reading, least: int, most: int, tools: Tools, known: int) -> Count:
    plain, rooted = (reading.view(is_rooted, most) for is_rooted in (False, True))
    scale = max(most, FIRST_BOUND)
    # Each graph has a view, a rank for each of the clusters that are looked for, and a style.
    table = [(plain, 0.7, SHARP), (plain, 1.4, SHARP), (plain, 0.4, SIGNED)]
    table += [(rooted, 0.7, SIGNED), (rooted, 1.4, SIGNED)]
    graphs = [tools.graph(view.at_rank(rank * scale).rows, style) for view, rank, style in table]
    levels, segments = find_levels(graphs, least, most, tools)
    if known:
        return _choose(levels, known)._replace(cut_short=False)

    ranks = list(_GAP_RANKS)
    while ranks[-1] < 2.4 * most:
        ranks.append(2 * ranks[-1])
    factors = [plain.at_rank(rank) for rank in ranks]
    gaps = find_gaps(factors, ranks, least, most, tools)
    # Under a kernel no cluster is Gaussian, so the samples themselves get the twin.
    rows = factors[2].rows if reading.flat is None else reading.flat
    singled_out, is_final = _by_gaps(gaps, levels, rows, tools)
    if signal := reading.signal(most):
        if gaps.clear:
            singled_out = gaps.clear
        elif not is_final:
            singled_out = _by_elbow(plain, signal, segments[:2], gaps, least)
    estimate = _choose(levels, singled_out, gaps.clear)
    # A thin curve falls apart too, so there must be the directions for so many clusters.
    has_room = reading.is_linear and np.count_nonzero(plain.s) > most and most < len(plain.V)
    is_open = gaps.falls_apart and has_room and not (is_final or gaps.clear or signal)
    return estimate._replace(cut_short=bool(estimate.cut_short or is_open))


def _widening(count_up_to: Callable[[int], Count], bounds: Bounds) -> Count:
    """Raise the bound for as long as it may have cut the estimate short."""
    bound = bounds.first
    while (estimate := count_up_to(bound)).cut_short and bound < bounds.most:
        bound = min(_WIDENING * bound, bounds.most)
    return estimate


def of_views(reading: Reading, bounds: Bounds, tools: Tools, known: int = 0) -> Count:
    """Estimate k from the views of the samples. If it is `known`, only find the other levels."""
    bounds = bounds._replace(first=max(bounds.first, known))
    return _widening(lambda most: _of_views(reading, bounds.least, most, tools, known), bounds)


def of_factors(factors: Sequence[Factor], bounds: Bounds, tools: Tools) -> Count:
    """Estimate k from the graphs of some Z."""
    graphs = [tools.graph(Z.rows, style) for Z in factors for style in (SHARP, SIGNED)]

    def count_up_to(most: int) -> Count:
        levels = find_levels(graphs, bounds.least, most, tools)[0]
        gaps = find_gaps(factors, [np.inf] * len(factors), bounds.least, most, tools)
        singled_out = _by_gaps(gaps, levels, factors[:3][-1].rows, tools)[0]
        return _choose(levels, singled_out, gaps.clear)

    return _widening(count_up_to, bounds)
