"""k="auto": a level that the data single out, or else the most distinct and steady one."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclar._base.factors import Spectrum
from jaxclar._graph.neighbours import Style
from jaxclar._rule import coding, eigengaps, levels, search, sources
from jaxclar._rule.candidates import Goal
from jaxclar._rule.levels import Levels, Trees
from jaxclar._rule.sources import Proposals, Source
from jaxclar._runtime.compilation import compiled
from jaxclar._runtime.flow import join, unless
from jaxclar._stages.samples import Samples
from jaxclar._stages.settings import Settings

_RANKS = 6, 12, 24, 48  # of the graphs whose gaps count; more follow where `max_k` is high
_THIN, _THICK = Style(np.int32(8)), Style(np.int32(16))
_ELBOW_CLUSTERS = 3  # the coding length takes the noise to begin after at least so many

_subset, _twin = compiled(eigengaps.subset), compiled(eigengaps.gaussian_twin)
_spectrum, _decide = compiled(eigengaps.spectrum, "loops"), compiled(eigengaps.decide)
_grow, _score = compiled(levels.grow, "loops"), compiled(levels.score)


class Count(NamedTuple):
    """An estimate of k."""

    k: Array
    cut_short: Array  # whether a higher bound might have given a higher answer
    levels: Levels


def _verdict(
    factors: Spectrum, ranks: list[float], active: Array, settings: Settings
) -> eigengaps.Verdict:
    """From the spectra of the graphs on a subset. More samples would stretch a cluster into two."""
    size = max(1024, 32 * settings.max_k)
    if len(active) > size:
        factors, active = _subset(factors._replace(mask=None), active, size=size)  # type: ignore[arg-type]
    graphs = [(point, _THIN) for point in range(len(ranks))]
    graphs += [(point, _THICK) for point in range(min(len(ranks), 2))]
    compared = min(2, len(ranks) - 1)
    twin = _twin(factors._replace(mask=None), active)  # type: ignore[arg-type]
    proposed = [Proposals(factors, graphs), Proposals(twin, [graphs[compared]])]
    goal = search.make_goal(active, settings.k, settings.key)
    spectra = search.for_each_graph(
        "looking for a gap",
        lambda edges: _spectrum(edges, factors.V, goal, count=settings.max_k + 1),
        [functools.partial(Proposals, *one) for one in proposed],
        active,
        settings.replace(approximate=False),
    )
    reach = np.array([*(ranks[point] for point, _ in graphs), 0], np.float32)
    twins = np.array([compared, len(graphs)], np.int32)
    return _decide(spectra, reach, twins, goal, settings.min_k)


def _trees(proposed: Sequence[Source], goal: Goal, settings: Settings) -> Trees:
    grow = functools.partial(_grow, goal=goal, max_k=settings.max_k)
    return search.for_each_graph("merging pieces", grow, proposed, goal.active, settings)


@compiled
def _has_no_cliff(verdict: eigengaps.Verdict, s: Array, k: Array) -> tuple[Array, Array]:
    """Whether the subspaces have no say; and how many clusters' worth of signal they see."""
    position = coding.cliff(s, k)
    return verdict.is_clear | (position == 0), jnp.maximum(position / 2.5, _ELBOW_CLUSTERS)


@compiled
def _is_settled(singled_out: Array) -> Array:
    return singled_out > 0


@compiled
def _conclude(found: Levels, singled_out: Array, crowded: Array, goal: Goal) -> Count:
    k, found = levels.choose(found, singled_out)
    at_bound = (k >= goal.k) & (goal.k < goal.active.sum())
    return Count(k, at_bound | (crowded & (singled_out == 0)), found)


_elbow = compiled(levels.elbow)


def estimate(samples: Samples, settings: Settings, given: Spectrum | None = None) -> Count:
    """The number of clusters, from the Frobenius path of the samples or from `given` factors."""
    if given is None:
        ranks: list[float] = list(_RANKS)
        while ranks[-1] < 2.4 * settings.max_k:
            ranks.append(2 * ranks[-1])
        factors = sources.frobenius_path(samples, ranks, np.int32(1), settings).K
        proposed = sources.for_levels(samples, settings)
    else:
        factors, ranks, proposed = given, [np.inf] * len(given.null), sources.for_factors(given)
    verdict = _verdict(factors, ranks, samples.active, settings)

    goal = search.make_goal(samples.active, settings.k, settings.key)
    trees = _trees(proposed.first, goal, settings)

    k = verdict.k
    if given is None and samples.basis is not None:
        basis = samples.basis._replace(U=None)  # type: ignore[arg-type]
        has_no_cliff, signal = _has_no_cliff(verdict, basis.s, goal.k)

        def by_subspaces() -> Array:
            points = search.components(basis, samples.lengths, samples.count, signal, max_k=4)
            return _elbow(points, trees, verdict.gaps, goal, settings.min_k)

        k = unless(has_no_cliff, by_subspaces, k)

    def from_more_graphs() -> Levels:
        more = join([trees, _trees(proposed.otherwise, goal, settings)])
        return _score(more, goal, settings.min_k)

    found = _score(trees, goal, settings.min_k)
    if proposed.otherwise:
        found = unless(_is_settled(k), from_more_graphs, found)
    return _conclude(found, k, verdict.crowded, goal)
