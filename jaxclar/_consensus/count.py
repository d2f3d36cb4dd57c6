"""k="auto": a level that the data single out, or else the one with the highest modularity."""

from typing import NamedTuple

import numpy as np

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array, namespace, segment_sum
from jaxclar._consensus import coding, eigengaps, graphs
from jaxclar._consensus.graphs import Graphs
from jaxclar._consensus.levels import SPARE_SEGMENTS, Levels, levels
from jaxclar._consensus.rule import BALANCED, PLAIN, ROOTED, Row
from jaxclar._pipeline.settings import Settings
from jaxclar._samples.copies import CHANCE
from jaxclar._samples.prepare import Samples
from jaxclar._samples.views import Views

_GAP_RANKS = 6, 12, 24, 48  # of the graphs whose gaps count; more follow where `max_k` is high
# The graphs whose segments are merged. Their ranks are for each of `max_k` clusters, or of 20.
_TABLE = (
    Row(PLAIN, 0.7, signed=False),
    Row(PLAIN, 1.4, signed=False),
    Row(BALANCED, 0.4, signed=True),
    Row(ROOTED, 0.7, signed=True),
    Row(ROOTED, 1.4, signed=True),
)
_ELBOW_CLUSTERS = 3  # the coding length takes the noise to begin after at least so many
_SMALL_DROP = 0.5  # nats a sample, which splitting even a true subspace saves
# With far more clusters than `max_k` the score levels off, and peaks anywhere. So a higher bound
# may give another answer unless the score at the bound has fallen below this share of the peak.
_PLATEAU = 0.99


class Count(NamedTuple):
    """An estimate of k."""

    k: Array
    cut_short: Array  # whether a higher bound might have given a higher answer
    levels: Levels


def _elbow(points: Array, segments: Array, gaps: Array, settings: Settings) -> Array:
    """Return the k after which another subspace stops shortening the code, helped by the `gaps`."""
    xp, max_k, size = namespace(points), settings.max_k, settings.max_k + SPARE_SEGMENTS
    nats = loops.each(lambda one: coding.lengths_by_level(points, one, size, max_k + 2), segments)
    nats = nats.min(axis=0)
    drops = xp.log(xp.maximum(nats[1:-1] - nats[2:], 0) + _SMALL_DROP)  # from k = 1 to 2, and so on
    evidence, ks = 2 * (drops[:-1] - drops[1:]) + gaps[1:max_k], np.arange(2, max_k + 1)
    allowed = (ks >= settings.min_k) & (ks <= settings.k) & xp.isfinite(evidence)
    best = xp.where(allowed, evidence, -np.inf).argmax() + 2 if max_k > 1 else 1
    return xp.clip(best, settings.min_k, settings.k).astype(np.int32)


def _count(
    for_gaps: Graphs, ranks: Array, rest: Graphs, samples: Samples, settings: Settings, flat: Array
) -> Count:
    """Estimate k. Under a kernel no cluster is Gaussian, so the `flat` samples get the twin."""
    xp, active, n = namespace(for_gaps), samples.active, samples.active.sum(dtype=np.int32)
    settings = settings.replace(k=xp.maximum(xp.minimum(settings.k, n), 1))
    gaps = eigengaps.find_gaps(for_gaps, ranks, active, settings)
    found, segments = levels(rest, active, settings)

    # A wide gap, or k = 1 where there is none, stands unless its clusters have structure inside.
    coarse, i = xp.maximum(xp.maximum(gaps.clear, gaps.wide), 1), min(2, len(ranks) - 1)
    V, gains = for_gaps.V[for_gaps.source[i]], for_gaps.gains[i]
    if flat is not None:
        V, gains = flat, xp.ones_like(flat[0])
    is_final = ~eigengaps.has_structure(V, gains, found.labels[coarse], settings)
    singled_out = xp.where(is_final, coarse, gaps.faint * (gaps.faint > gaps.clear))
    if np.isfinite(ranks).all() and samples.basis is not None and settings.kernel is None:
        position = coding.spectral_gap(samples.basis.s, settings.k, settings.rule.spectral_gap)

        def by_subspaces() -> Array:
            signal = xp.maximum(position / coding.SIGNAL_RANK, _ELBOW_CLUSTERS)
            points = coding.components(samples, signal, 4)
            return _elbow(points, segments[:2], gaps.widest, settings)

        singled_out = xp.where((position > 0) & (gaps.clear > 0), gaps.clear, singled_out)
        is_open = ~is_final & (gaps.clear == 0) & (position > 0)
        singled_out = loops.replace_if(is_open, by_subspaces, singled_out.astype(np.int32))
    # A few distinct rows, each of them many times, are as many clusters.
    copies = segment_sum(xp.ones_like(samples.original), samples.original, len(active))
    singled_out = xp.where(((copies > CHANCE) == active).all() & (n <= settings.k), n, singled_out)
    singled_out = xp.where(singled_out > 0, xp.maximum(singled_out, settings.min_k), 0)

    ks = np.arange(len(found.scores))
    scores = found.scores * (ks >= gaps.clear) + (ks == singled_out)
    k = xp.maximum(xp.nan_to_num(scores, nan=-1).argmax(), 1).astype(np.int32)
    may_be_more = (k >= settings.k) | (scores[settings.k] > _PLATEAU * scores[k])
    return Count(k, may_be_more & (settings.k < n), found._replace(scores=scores))


def by_the_rule(samples: Samples, views: Views, settings: Settings, flat: Array | None) -> Count:
    """Estimate k from the views of the samples."""
    ranks = list(_GAP_RANKS)
    while ranks[-1] < 2.4 * settings.max_k:
        ranks.append(2 * ranks[-1])
    tables = ([Row(PLAIN, rank, False) for rank in ranks], 1), (_TABLE, max(settings.max_k, 20))
    for_gaps, for_levels = (
        graphs.from_table(graphs.as_table(rows, factor, samples), views, samples, settings)[0]
        for rows, factor in tables
    )
    for_gaps = for_gaps._replace(V=views.V[:1])
    return _count(for_gaps, np.array(ranks), for_levels, samples, settings, flat)


def of_given(both: Graphs, samples: Samples, settings: Settings) -> Count:
    """Estimate k from the graphs of `graphs.given`."""
    unsigned = Graphs(both.V, *(A[::2] for A in both[1:]))
    return _count(unsigned, np.full(len(both.V), np.inf), both, samples, settings, None)
