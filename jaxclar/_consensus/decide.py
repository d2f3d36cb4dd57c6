"""The door of the rule. It leaves out padding and copies, and answers for all the samples."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxclar._consensus import count, known, rule
from jaxclar._consensus.choice import BY_ANGLES, Choice, choose
from jaxclar._consensus.confidence import confidence
from jaxclar._consensus.count import Bounds, Count
from jaxclar._consensus.graphs import SHARP, SIGNED, Factor, Tools, View
from jaxclar._consensus.labels import Labels, by_first_appearance
from jaxclar._consensus.levels import Levels
from jaxclar._consensus.reading import Reading
from jaxclar._graph.labels import fill_empty
from jaxclar._samples.views import directions


class Question(NamedTuple):
    """What the rule is told. Its arrays have a place for every sample, and for padding."""

    original: np.ndarray  # the sample that stands for each one; -1 on padding
    k: int | Bounds
    tools: Tools
    view: Callable[[bool, int], View] | None = None  # as in `Reading`
    is_linear: bool = True  # whether those views are of the data, and not of a kernel's features
    own: Sequence[Factor] = ()  # the Z of the user's model
    points: np.ndarray | None = None  # as in `choose`
    X: np.ndarray | None = None  # as in `choose`
    known: Labels | None = None  # -1 where a sample's label is not known
    labels: Labels | None = None  # that came from elsewhere


class Decision(NamedTuple):
    """What the rule found. Labels are -1 on padding."""

    labels: np.ndarray
    confidence: np.ndarray
    contradicted: np.ndarray  # the known labels that the data speak against
    k: int  # less than was asked for if there are not that many distinct samples
    geometry: int = BY_ANGLES
    by_mixture: bool = False  # whether Gaussians had the last word
    best: int = 0  # the Z whose graph the labels explain best
    neighbours: int = SHARP.neighbours  # in that graph
    lam: float = np.nan  # of that Z, if it came from the plain view
    estimate: Count | None = None


class _Distinct:
    """A question about the distinct samples alone."""

    def __init__(self, question: Question) -> None:
        self.question, original = question, question.original
        is_distinct = original == np.arange(len(original))
        self.index, self.is_real = np.flatnonzero(is_distinct), original >= 0
        self.place = (np.cumsum(is_distinct) - 1)[original]  # of each sample's original
        self.own = [Z._replace(V=Z.V[self.index]) for Z in question.own]
        self.reading = Reading(self._view, self.own, question.is_linear)
        k, n = question.k, len(self.index)
        self.k = Bounds(*(min(one, n) for one in k)) if isinstance(k, Bounds) else min(k, n)

    def _view(self, is_rooted: bool, k: int) -> View:
        assert self.question.view is not None
        view = self.question.view(is_rooted, k).leading(directions(k))
        return view._replace(V=view.V[self.index])

    def for_all(self, values: np.ndarray, on_padding: float) -> np.ndarray:
        """Give each copy its original's value."""
        return np.where(self.is_real, values[self.place], on_padding)

    def numbered(self, labels: Labels) -> Labels:
        """Return labels for all the samples, numbered by their first appearance."""
        everyone = self.for_all(labels, -1)
        everyone[self.is_real] = by_first_appearance(everyone[self.is_real])
        return everyone

    def levels_for_all(self, estimate: Count) -> Count:
        """Return an estimate whose levels have labels for all the samples."""
        scores, labels = estimate.levels
        return estimate._replace(levels=Levels(scores, np.array([*map(self.numbered, labels)])))

    def conclude(self, choice: Choice, k: int) -> Decision:
        """Bring in any known labels, and say how sure the result is."""
        found, asked, given = choice.answer, self.question.k, self.question.known
        if given is None or given.max() < 0:
            sure = confidence(found.labels, found)
            labels = fill_empty(found.labels, -sure, k, k)
            # Fewer clusters than were asked for earn no trust.
            sure = sure * (labels == found.labels) * (isinstance(asked, Bounds) or k == asked)
            nowhere = np.zeros_like(self.is_real)
            decision = Decision(self.numbered(labels), self.for_all(sure, 0), nowhere, k)
        else:
            decision = self._with_known(choice, given)
        estimate = choice.estimate and self.levels_for_all(choice.estimate)
        by_mixture = found.probabilities is not None
        return decision._replace(geometry=choice.geometry, by_mixture=by_mixture, estimate=estimate)

    def _with_known(self, choice: Choice, given: Labels) -> Decision:
        asked, is_given = self.question.k, given >= 0
        spoken = np.full(len(self.index), -1)
        spoken[self.place[is_given]] = given[is_given]  # A copy speaks for its original.
        spoken = np.where(given[self.index] >= 0, given[self.index], spoken)
        most = asked.most if isinstance(asked, Bounds) else asked
        room = min(most, given.max() + 1 + choice.answer.k)
        labels, contradicted = known.spread(choice.answer, spoken, room)
        sure = np.where(is_given, 1, self.for_all(confidence(labels, choice.answer), 0))
        everyone = np.where(is_given, given, self.for_all(labels, -1))
        return Decision(everyone, sure, contradicted[self.place] & is_given, everyone.max() + 1)


def by_the_rule(question: Question) -> Decision:
    """Cluster the samples by their views."""
    distinct, points, X = _Distinct(question), question.points, question.X
    choice = choose(
        distinct.reading,
        distinct.k,
        question.tools,
        distinct=(np.cumsum(distinct.is_real) - 1)[distinct.index],
        points=None if points is None else points[distinct.is_real],
        X=None if X is None else X[:, distinct.index],
    )
    k = distinct.k if choice.estimate is None else choice.estimate.k
    assert isinstance(k, int)
    # Only a clear answer of the graphs has those of both ranks to choose from.
    found = choice.answer
    best = found.best if found.is_clear and found.probabilities is None else 0
    lam = distinct.reading.view(False, k).lam(rule.SUBSPACE_RANKS[best] * rule.effective(k))
    return distinct.conclude(choice, k)._replace(best=best, lam=lam)


def by_own_factors(question: Question) -> Decision:
    """Cluster the samples by the user's own Z."""
    distinct, tools, estimate = _Distinct(question), question.tools, None
    k, reading = distinct.k, distinct.reading if question.view else None
    if isinstance(k, Bounds):
        estimate = count.of_factors(distinct.own, k, tools)
        k = estimate.k
    found = rule.of_factors(distinct.own, reading, k, tools)
    best, is_signed = divmod(found.best, 2)
    neighbours = (SIGNED if is_signed else SHARP).neighbours
    return distinct.conclude(Choice(found, estimate), k)._replace(best=best, neighbours=neighbours)


def count_only(question: Question) -> Decision:
    """Estimate k, by the user's own Z if there are any, and else by the views."""
    distinct = _Distinct(question)
    assert isinstance(distinct.k, Bounds)
    if distinct.own:
        estimate = count.of_factors(distinct.own, distinct.k, question.tools)
    else:
        estimate = count.of_views(distinct.reading, distinct.k, question.tools)
    return no_decision(len(question.original))._replace(
        k=estimate.k, estimate=distinct.levels_for_all(estimate)
    )


def assess(question: Question) -> Decision:
    """Judge labels that came from elsewhere, after bringing in any that are known."""
    assert question.labels is not None
    distinct = _Distinct(question)
    found = rule.assess(question.labels[distinct.index], distinct.own[0], question.tools)
    return distinct.conclude(Choice(found), found.k)


def no_decision(n: int) -> Decision:
    """Return what stands for a failure, whose k is 0."""
    return Decision(np.full(n, -1), np.full(n, np.nan), np.zeros(n, bool), 0)
