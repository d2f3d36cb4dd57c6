"""k="auto": a level that the data single out, or else the one with the highest modularity."""

from typing import NamedTuple

import numpy as np

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array, namespace
from jaxclar._consensus import coding, eigengaps, graphs
from jaxclar._consensus.graphs import Graphs
from jaxclar._consensus.levels import SPARE_SEGMENTS, Levels, levels
from jaxclar._consensus.rule import BALANCED, PLAIN, ROOTED, Row
from jaxclar._pipeline.settings import Settings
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


class Count(NamedTuple):
    """An estimate of k."""

    k: Array
    cut_short: Array  # whether a higher bound might have given a higher answer
    levels: Levels


def _elbow(points: Array, segments: Array, gaps: Array, settings: Settings) -> Array:
    """Return the k after which another subspace stops shortening the code, helped by the `gaps`."""
    xp, max_k, size = namespace(points), settings.max_k, settings.max_k + SPARE_SEGMENTS
    nats = loops.each(
        lambda one: coding.lengths_by_level(points, one, size, max_k + 2), segments
    ).min(axis=0)
    drops = xp.log(xp.maximum(nats[1:-1] - nats[2:], 0) + _SMALL_DROP)  # from k = 1 to 2, and so on
    evidence, ks = 2 * (drops[:-1] - drops[1:]) + gaps[1:max_k], np.arange(2, max_k + 1)
    allowed = (ks >= settings.min_k) & (ks <= settings.k) & xp.isfinite(evidence)
    best = xp.where(allowed, evidence, -np.inf).argmax() + 2 if max_k > 1 else 1
    return xp.clip(best, settings.min_k, settings.k).astype(np.int32)


def _count(
    for_gaps: Graphs, ranks: np.ndarray, for_levels: Graphs, samples: Samples, settings: Settings
) -> Count:
    xp, active, n = namespace(for_gaps), samples.active, samples.active.sum(dtype=np.int32)
    settings = settings.replace(k=xp.maximum(xp.minimum(settings.k, n), 1))
    verdict = eigengaps.examine(for_gaps, ranks, active, settings)
    found, segments = levels(for_levels, active, settings)
    singled_out = verdict.k.astype(np.int32)
    if np.isfinite(ranks).all() and samples.basis is not None:
        position = coding.spectral_gap(samples.basis.s, settings.k, settings.rule.spectral_gap)

        def by_subspaces() -> Array:
            points = coding.components(
                samples, xp.maximum(position / coding.SIGNAL_RANK, _ELBOW_CLUSTERS), 4
            )
            return _elbow(points, segments[:2], verdict.gaps, settings)

        singled_out = loops.replace_if(
            ~verdict.is_clear & (position > 0), by_subspaces, singled_out
        )

    scores = found.scores + (np.arange(len(found.scores)) == singled_out)
    k = xp.maximum(xp.nan_to_num(scores, nan=-1).argmax(), 1).astype(np.int32)
    cut_short = ((k >= settings.k) & (settings.k < n)) | (verdict.crowded & (singled_out == 0))
    return Count(k, cut_short, found._replace(scores=scores))


def by_the_rule(samples: Samples, views: Views, settings: Settings) -> Count:
    """Estimate k from the views of the samples."""
    ranks = list(_GAP_RANKS)
    while ranks[-1] < 2.4 * settings.max_k:
        ranks.append(2 * ranks[-1])
    tables = ([Row(PLAIN, rank, False) for rank in ranks], 1), (_TABLE, max(settings.max_k, 20))
    for_gaps, for_levels = (
        graphs.from_table(graphs.as_table(rows, factor, samples), views, samples, settings)[0]
        for rows, factor in tables
    )
    return _count(for_gaps._replace(V=views.V[:1]), np.array(ranks), for_levels, samples, settings)


def of_given(both: Graphs, samples: Samples, settings: Settings) -> Count:
    """Estimate k from the graphs of `graphs.given`."""
    unsigned = Graphs(both.V, *(A[::2] for A in both[1:]))
    return _count(unsigned, np.full(len(both.V), np.inf), both, samples, settings)
