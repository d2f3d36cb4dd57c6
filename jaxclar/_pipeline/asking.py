"""Put a question to the automatic rule, which runs on the host.

An eager call does so directly, and the rule has the dense algebra done as it needs it, on the
device if there is one. A traced call cannot know what the rule will need, and a callback must not
call JAX. So it computes both views first, and the rule finds the neighbours in NumPy.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxclar._arrays.backend import Array
from jaxclar._arrays.factors import Basis, Spectrum
from jaxclar._consensus.count import FIRST_BOUND, Bounds, Count
from jaxclar._consensus.decide import Decision, Question, no_decision
from jaxclar._consensus.graphs import Factor, Tools, View
from jaxclar._consensus.levels import Levels
from jaxclar._graph import neighbours
from jaxclar._graph.ncut import N_INIT
from jaxclar._pipeline.settings import Settings
from jaxclar._runtime import host
from jaxclar._samples.prepare import Samples
from jaxclar._samples.views import basis_of, directions
from jaxclar._status import failed

Task = Callable[[Question], Decision]
ViewOf = Callable[[bool, int], View]


class _Views:
    """The views of the samples, each computed when a wider one is first asked for."""

    def __init__(self, samples: Samples, response: Array, has_roots: bool) -> None:
        self.samples, self.response, self.has_roots = samples, response, has_roots
        self.known = {False: self._of(samples.basis, samples.total)}

    def _of(self, basis: Basis | None, total: Array) -> View:
        assert basis is not None
        return host.single(View(basis.V, basis.s, basis.tail_energy, total, self.response))

    def __call__(self, is_rooted: bool, k: int) -> View:
        is_rooted, X = is_rooted and self.has_roots, self.samples.X
        width = min(directions(k), *X.shape)
        if is_rooted not in self.known or len(self.known[is_rooted].s) < width:
            basis = basis_of(X, is_rooted=is_rooted, width=width)
            self.known[is_rooted] = self._of(basis, self.samples.mask.sum())
        return self.known[is_rooted]


class _Facts(NamedTuple):
    """The arrays that a question needs, which cross to the host."""

    is_sound: Array
    k: Array  # or the most that it may be
    min_k: Array
    seed: Array
    own: list[Factor]
    per_sample: dict[str, Array]  # further fields of the `Question`


def _decide(
    task: Task, settings: Settings, facts: _Facts, view: ViewOf | None, nearest: Callable[..., Any]
) -> Decision:
    """Ask the question on the host, where the facts are NumPy's arrays."""
    failure = no_decision(len(facts.per_sample["original"]))
    if not facts.is_sound:
        return failure
    k: int | Bounds = int(facts.k)
    if settings.choose_k:
        first = FIRST_BOUND if settings.widens else settings.max_k
        k = Bounds(int(facts.min_k), max(first, int(facts.min_k)), int(facts.k))
    nearest = functools.partial(nearest, approximate=settings.approximate)
    tools = Tools(nearest, settings.phi, int(facts.seed), math.ceil(settings.n_init / N_INIT))
    is_linear = settings.kernel is None
    question = Question(
        k=k, tools=tools, view=view, is_linear=is_linear, own=facts.own, **facts.per_sample
    )
    try:
        with host.numpy_settings():
            return task(question)
    except (FloatingPointError, np.linalg.LinAlgError):  # An eigensolver failed.
        return failure


def _with_static_shapes(decision: Decision, settings: Settings) -> Decision:
    """Give the levels a place for every k up to the static bound."""
    if not settings.choose_k:
        return decision
    size, n = settings.max_k + 1, len(decision.labels)
    levels = Levels(np.full(size, np.nan), np.full((size, n), -1))
    if decision.estimate is None:
        return decision._replace(estimate=Count(0, False, levels))
    for whole, part in zip(levels, decision.estimate.levels, strict=True):
        whole[: len(part)] = part
    return decision._replace(estimate=decision.estimate._replace(levels=levels))


def ask(
    task: Task,
    samples: Samples,
    settings: Settings,
    own: Sequence[Spectrum] = (),
    with_views: bool = False,
    **per_sample: Array | None,
) -> Decision:
    """Return the decision of a task of `_consensus/decide.py`. It is in 32 bits."""
    facts = _Facts(
        is_sound=~failed(samples.status),
        k=settings.k,
        min_k=settings.min_k,
        seed=settings.seed,
        own=[Factor(K.V, (K.values - K.null).clip(0)) for K in own],
        per_sample=per_sample | {"original": samples.original, "known": samples.known},
    )
    facts = host.single(facts)
    views = _Views(samples, settings.response, settings.kernel is None) if with_views else None
    if host.is_eager(facts, settings.response):
        return host.single(_decide(task, settings, facts, views, neighbours.nearest_anywhere))

    def on_the_host(facts: _Facts, both: Sequence[View]) -> Decision:
        view = (lambda is_rooted, _: both[is_rooted]) if both else None
        decision = _decide(task, settings, facts, view, neighbours.nearest)
        return _with_static_shapes(decision, settings)

    both = [views(is_rooted, settings.max_k) for is_rooted in (False, True)] if views else []
    like = _with_static_shapes(no_decision(len(samples.mask)), settings)
    return host.callback(on_the_host, like, facts, both)
