"""The one search: build graphs, cut them, and stop as soon as the candidates agree."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxclar._graph.neighbours import Edges, Style
from jaxclar._rule import candidates, coding, consensus, poll, signs, whole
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
_cut_whole = compiled(whole.cut)
vote, _shortest_code = compiled(poll.vote, "loops"), compiled(coding.shortest_code, "loops")
_judge, _finish = compiled(consensus.judge), compiled(consensus.finish)
_clusters_cross = compiled(poll.clusters_cross)
_is_one_sided, _choose_twin = compiled(signs.is_one_sided), compiled(signs.choose)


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
    samples = samples._replace(basis=samples.basis and samples.basis._replace(U=None))  # type: ignore[arg-type]
    judge = functools.partial(_judge, k=goal.k, max_k=max_k, reported=len(pool.pieces))

    def by_subspaces() -> Consensus:
        return judge(*_by_subspaces(pool, sources, samples, goal, settings))

    def by_vote() -> Consensus:
        return judge(*_by_vote(pool, sources, samples, goal, settings))

    def look_further() -> Consensus:
        if samples.basis is None:
            return by_vote()
        has_cliff, has_none = _whether_cliff(samples.basis.s, goal.k)
        found = unless(has_none, by_subspaces, first, is_chain=True)
        return unless(has_cliff, by_vote, found, is_chain=True)

    first = judge(pool, None)
    found = unless(first.is_clear, look_further, first)
    labels, confidence = _finish(
        found, goal, settings.k, samples.original, samples.mask, max_k=max_k
    )
    return Choice(labels, confidence, goal.k, found.information)


def _by_subspaces(
    pool: Pool, sources: Sources, samples: Samples, goal: Goal, settings: Settings
) -> tuple[Pool, Array]:
    """The pool with more subspace graphs, and its cut that has the shortest code."""
    max_k, phi = settings.max_k, settings.phi
    whole_cut = _cut_whole(sources.whole, goal, pool, max_k=max_k, phi=phi)
    if sources.near_subspaces:
        pool = join([pool, _spectral_pool(sources.near_subspaces, goal, settings)])
    points = components(samples.basis, samples.lengths, samples.count, goal.k, max_k=max_k)
    return pool, _shortest_code(points, pool, whole_cut, sources.whole, goal, max_k=max_k, phi=phi)


def _by_vote(
    pool: Pool, sources: Sources, samples: Samples, goal: Goal, settings: Settings
) -> tuple[Pool, Array]:
    """The pool with the signed graphs and the cuts by likelihood, and what it votes for."""
    max_k, Z = settings.max_k, None
    if sources.otherwise:
        pool, keep_signs = _settle_signs(pool, sources, samples, goal, settings)
        more = [functools.cache(source) for source in sources.otherwise]
        pool = join([pool, _spectral_pool(more, goal, settings, keep_signs)])
        factors, [*_, (last, _)] = more[-1]()
        # Where signs do not count, the coefficients of x and -x would cancel.
        Z = poll.Regression(factors, np.int32(last), np.float32(poll.SAY_OF_Z) * keep_signs)
    cut = functools.partial(_cut_by_likelihood, goal=goal, max_k=max_k)
    pool = each("cutting by likelihood", cut, pool)
    hold_vote = functools.partial(vote, pool, Z=Z, poll=poll.Poll(), max_k=max_k)
    everyone = np.ones(pool.candidates.shape[:2], bool)
    if not sources.ranks:
        return pool, hold_vote(everyone)
    by_fine = hold_vote(poll.fine_voters(sources.ranks))
    cross = _clusters_cross(pool, by_fine, ranks=sources.ranks, max_k=max_k)
    return pool, unless(cross, lambda: hold_vote(everyone), by_fine)


def _settle_signs(
    pool: Pool, sources: Sources, samples: Samples, goal: Goal, settings: Settings
) -> tuple[Pool, Array]:
    """The first graphs, and whether signs count. On symmetric data the better twin takes over."""

    def by_twins() -> tuple[Pool, Array]:
        twins = _spectral_pool(sources.twins, goal, settings)
        return _choose_twin(pool, twins, max_k=settings.max_k)

    is_one_sided = _is_one_sided(samples.basis, pool, goal.active)
    return unless(is_one_sided, by_twins, (pool, is_one_sided))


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
    keep_signs: Any = True,
) -> T:
    """Build the sources' graphs, and stack what a function gives for each."""
    static: dict[str, Any] = {"phi": settings.phi, "approximate": settings.approximate}

    def draw_on(source: Source) -> T:
        factors, graphs = source()
        factors = factors._replace(mask=None)  # type: ignore[arg-type]
        points, styles = zip(*graphs, strict=True)
        style = Style(*map(np.array, zip(*styles, strict=True)))
        style = style._replace(signed=keep_signs & style.signed)
        build = functools.partial(_build_graph, factors, active=active, **static)
        return each(title, lambda one: function(build(*one)), (np.int32(points), style))

    return join(together([functools.partial(draw_on, source) for source in sources]))


def _spectral_pool(
    sources: Sequence[Source], goal: Goal, settings: Settings, keep_signs: Any = True
) -> Pool:
    restarts = -(-settings.n_init // 20)
    cut = functools.partial(
        _cut_by_eigenvectors, goal=goal, max_k=settings.max_k, restarts=restarts
    )
    return for_each_graph(
        "cutting by eigenvectors", cut, sources, goal.active, settings, keep_signs
    )


@compiled
def _whether_cliff(s: Array, k: Array) -> tuple[Array, Array]:
    """That the spectrum has a cliff, and that it has none."""
    return coding.cliff(s, k) > 0, coding.cliff(s, k) == 0
