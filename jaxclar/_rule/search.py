"""The one search: build graphs, cut them, and stop as soon as the candidates agree."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxclar._graph.neighbours import Edges, Style
from jaxclar._rule import candidates, coding, consensus
from jaxclar._rule.candidates import Goal, Pool
from jaxclar._rule.consensus import Consensus
from jaxclar._rule.sources import Source, Sources
from jaxclar._runtime.compilation import compiled
from jaxclar._runtime.flow import each, join, together, unless
from jaxclar._stages.samples import Samples
from jaxclar._stages.settings import Settings

T = TypeVar("T")

make_goal, components = compiled(candidates.make_goal), compiled(coding.components)
_build_graph = compiled(candidates.build_graph, "loops")
_cut_by_eigenvectors = compiled(candidates.cut_by_eigenvectors, "loops")
_cut_by_likelihood = compiled(candidates.cut_by_likelihood, "loops")
vote, _shortest_code = compiled(consensus.vote, "loops"), compiled(coding.shortest_code, "loops")
_judge, _finish = compiled(consensus.judge), compiled(consensus.finish)
_choose_voters = compiled(consensus.choose_voters)


class Choice(NamedTuple):
    """What the search found."""

    labels: Array
    confidence: Array
    k: Array
    information: Array  # how well the labels explain each of the first graphs


def search(sources: Sources, samples: Samples, settings: Settings) -> Choice:
    """The labels that the sources' graphs agree on. A basis of the samples lets subspaces judge."""
    goal, max_k = make_goal(samples.active, settings.k, settings.key), settings.max_k
    pool = _spectral_pool(sources.first, goal, settings)

    def judge(pool: Pool, labels: Array | None) -> Consensus:
        return _judge(pool, labels, goal.k, max_k=max_k, reported=reported)

    def with_more(more: Sequence[Source]) -> Pool:
        return join([pool, _spectral_pool(more, goal, settings)]) if more else pool

    def by_subspaces() -> Consensus:
        larger, basis = with_more(sources.near_subspaces), samples.basis
        basis = basis and basis._replace(U=None)  # type: ignore[arg-type]
        points = components(basis, samples.lengths, samples.count, goal.k, max_k=max_k)
        factors, graphs = sources.first[0]()
        static: dict[str, Any] = {"point": graphs[1][0], "max_k": max_k, "phi": settings.phi}
        return judge(larger, _shortest_code(points, larger, factors, goal, **static))

    def by_vote() -> Consensus:
        cut = functools.partial(_cut_by_likelihood, goal=goal, max_k=max_k)
        larger = each("cutting by likelihood", cut, with_more(sources.otherwise))
        poll = functools.partial(vote, larger, rounds=np.int32(consensus.VOTES), max_k=max_k)
        voters: Any = ~np.isin(np.indices(larger.candidates.shape[:2])[0], sources.coarse)
        if sources.coarse:
            voters = _choose_voters(larger, voters, poll(voters), max_k=max_k)
        return judge(larger, poll(voters))

    def look_further() -> Consensus:
        if samples.basis is None:
            return by_vote()
        has_cliff, has_none = _whether_cliff(samples.basis.s, goal.k)
        return unless(has_cliff, by_vote, unless(has_none, by_subspaces, first))

    reported = len(pool.pieces)
    first = judge(pool, None)
    found = unless(first.is_clear, look_further, first)
    labels, confidence = _finish(
        found, goal, settings.k, samples.original, samples.mask, max_k=max_k
    )
    return Choice(labels, confidence, goal.k, found.information)


def assess(sources: Sources, labels: Array, active: Array, k: Any, max_k: int, phi: float) -> Array:
    """The confidence of labels that came from elsewhere, by the sources' first graphs."""
    settings = Settings(k=k, key=jax.random.key(0), phi=phi, max_k=max_k)
    goal = make_goal(active, k, settings.key)
    pool = _spectral_pool(sources.first, goal, settings)
    return _judge(pool, labels, goal.k, max_k=max_k, reported=len(pool.pieces)).confidence


def for_each_graph(
    title: str,
    function: Callable[[Edges], T],
    sources: Sequence[Source],
    active: Array,
    settings: Settings,
) -> T:
    """Build the sources' graphs, and stack what a function gives for each."""
    static: dict[str, Any] = {"phi": settings.phi, "approximate": settings.approximate}

    def draw_on(source: Source) -> T:
        factors, graphs = source()
        factors = factors._replace(mask=None)  # type: ignore[arg-type]
        points, counts, signs = np.array([(point, *style) for point, style in graphs], np.int32).T
        build = functools.partial(_build_graph, factors, active=active, **static)
        return each(title, lambda one: function(build(*one)), (points, Style(counts, signs > 0)))

    return join(together([functools.partial(draw_on, source) for source in sources]))


def _spectral_pool(sources: Sequence[Source], goal: Goal, settings: Settings) -> Pool:
    restarts = -(-settings.n_init // 20)
    cut = functools.partial(
        _cut_by_eigenvectors, goal=goal, max_k=settings.max_k, restarts=restarts
    )
    return for_each_graph("cutting by eigenvectors", cut, sources, goal.active, settings)


@compiled
def _whether_cliff(s: Array, k: Array) -> tuple[Array, Array]:
    """That the spectrum has a cliff, and that it has none."""
    return coding.cliff(s, k) > 0, coding.cliff(s, k) == 0
