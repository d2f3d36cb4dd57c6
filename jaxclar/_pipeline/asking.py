"""Put a question to the automatic rule, which runs on the host.

An eager call does so directly, and the rule has the dense algebra done as it needs it, on the
device if there is one. A traced call cannot know what the rule will need, and a callback must not
call JAX. So it computes both views first, and the rule finds the neighbours in NumPy.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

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


def _decide(task: Task, settings: Settings, nearest: Any, view: Any, told: Any) -> Decision:
    """Ask the question on the host. `told` is what `ask` gathered, as NumPy's arrays."""
    sound, k, least, seed, own, arrays = told
    n, first = len(arrays["original"]), FIRST_BOUND if settings.widens else settings.max_k
    if not sound:
        return no_decision(n)
    nearest = functools.partial(nearest, approximate=settings.approximate)
    question = Question(
        k=Bounds(int(least), max(first, int(least)), int(k)) if settings.choose_k else int(k),
        tools=Tools(nearest, settings.phi, int(seed), -(-settings.n_init // N_INIT)),
        view=view and (lambda is_rooted, k: view(is_rooted, k).leading(directions(k))),
        is_linear=settings.kernel is None,
        own=own,
        **arrays,
    )
    try:
        with host.numpy_settings():
            return task(question)
    except (FloatingPointError, np.linalg.LinAlgError):  # An eigensolver failed.
        return no_decision(n)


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
    **arrays: Array | None,
) -> Decision:
    """Return the decision of a task of `_consensus/decide.py`. It is in 32 bits."""
    factors = [Factor(K.V, (K.values - K.null).clip(0)) for K in own]
    arrays |= {"original": samples.original, "known": samples.known}
    sound = ~failed(samples.status)
    told = host.single((sound, settings.k, settings.min_k, settings.seed, factors, arrays))
    views = _Views(samples, settings.response, settings.kernel is None) if with_views else None
    if host.is_eager(told, settings.response):
        return host.single(_decide(task, settings, neighbours.nearest_anywhere, views, told))

    def on_the_host(told: Any, both: Sequence[View] | None) -> Decision:
        view = both and (lambda is_rooted, _: both[is_rooted])
        return _with_static_shapes(
            _decide(task, settings, neighbours.nearest, view, told), settings
        )

    both = views and [views(is_rooted, settings.max_k) for is_rooted in (False, True)]
    like = _with_static_shapes(no_decision(len(samples.mask)), settings)
    return host.callback(on_the_host, like, told, both)
