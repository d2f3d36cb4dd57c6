"""The line from X to labels.

    X -> prepare -> basis -> representation -> graph -> embedding -> labels

With a given lam that is the paper's method, `as_in_the_paper`. With lam="auto", `by_the_rule` goes
through the middle of the line several times, and combines the labels. Everything here also runs
under `jit` and `vmap`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclar._base import checks
from jaxclar._base.data import Data
from jaxclar._base.factors import Basis, Spectrum, decompose
from jaxclar._graph.affinity import factor_affinity
from jaxclar._graph.forms import DenseGraph
from jaxclar._graph.kmeans import draw, renumber
from jaxclar._graph.ncut import cut, k_in_range
from jaxclar._graph.neighbours import WHOLE, Style
from jaxclar._rule import count, search, sources
from jaxclar._rule.consensus import with_copies
from jaxclar._rule.count import Count
from jaxclar._runtime import host, padding, progress
from jaxclar._runtime.compilation import chain, compiled
from jaxclar._solver.settings import screen_numbers
from jaxclar._stages import representation
from jaxclar._stages.representation import Representation
from jaxclar._stages.samples import Samples, prepare
from jaxclar._stages.settings import Settings
from jaxclar._status import Status, failed, first_status

prepared, _decompose = compiled(prepare), compiled(decompose)
_on_scalars = compiled(representation.on_scalars)
_on_matrices = compiled(representation.on_matrices, optimise="fully")


class Fitted(NamedTuple):
    """The samples that got a graph, their labels, and how those came about."""

    samples: Samples
    representation: Representation
    style: Style  # of its graph
    labels: Array
    k: Any
    confidence: Array | None = None  # with a given lam, it is found only when it is asked for
    count: Count | None = None  # type: ignore[assignment]

    @property
    def keeps_padding(self) -> bool:
        """So that what is built from it later shares programs too."""
        return True


class PerSample(NamedTuple):
    """What a clustering says of each sample; -1 and NaN after a failure."""

    labels: Array
    outlier_score: Array
    confidence: Array | None


def exact_route(X: Data, mask: Array, settings: Settings) -> tuple[Fitted, PerSample]:
    """Every sample gets a place in the graph."""
    if settings.choose_k:  # how many clusters there are decides which programs come next
        return label_and_describe(prepare_with_basis(X, mask, settings), settings)
    return _whole_line(X, mask, settings)


@chain
def _whole_line(X: Data, mask: Array, settings: Settings) -> tuple[Fitted, PerSample]:
    return label_and_describe(prepare_with_basis(X, mask, settings), settings)


def prepare_with_basis(X: Data, mask: Array, settings: Settings) -> Samples:
    """The first two stages, which every point of a sweep shares."""
    progress.show("finding the basis")
    samples = prepared(X, mask, affine=settings.affine, unit=settings.choose_lam)
    return with_basis(samples, settings)


def with_basis(samples: Samples, settings: Settings) -> Samples:
    """The rule needs the leading directions, and the diagonal route of the paper all of them."""
    if settings.choose_lam:
        return samples._replace(basis=sources.basis_of(samples.X, settings))
    if settings.options.is_diagonal:
        return samples._replace(basis=_decompose(samples.X, samples.mask))
    return samples


def label_and_describe(samples: Samples, settings: Settings) -> tuple[Fitted, PerSample]:
    """The stages after the basis."""
    fitted = label(samples, settings)
    return fitted, describe(fitted, fitted.representation, samples.lengths, settings)


def label(samples: Samples, settings: Settings) -> Fitted:
    """Representation, graph, embedding and labels, choosing whatever was left to "auto"."""
    samples, settings = _screen(samples, settings)
    progress.show("solving", after=samples)
    return (by_the_rule if settings.choose_lam else as_in_the_paper)(samples, settings)


def as_in_the_paper(samples: Samples, settings: Settings) -> Fitted:
    """Algorithm 1, the affinity of equation (16), and normalised cuts."""
    solved, counted = represent(samples, settings), None
    if settings.choose_k:
        counted = count.estimate(samples, settings, as_stack(solved.K))
        settings = with_count(settings, counted.k)
    progress.show("cutting the graph", after=solved)
    W = _affinity(solved.K, phi=settings.phi)
    draws = _draw(settings.key, max_k=settings.max_k, n_init=settings.n_init)
    labels = _normalised_cut(W, samples.mask, settings.k, draws)
    return Fitted(samples, solved, WHOLE, labels, settings.k, count=counted)


def by_the_rule(samples: Samples, settings: Settings) -> Fitted:
    """Cut the graphs of several Z in several ways, and let those candidates vote."""
    counted = None
    if settings.choose_k:
        counted = _estimate(samples, settings)
        settings = with_count(settings, counted.k)
    path = sources.first_path(samples, settings)
    choice = search.search(sources.for_labels(samples, path, settings), samples, settings)
    solved = _best_of_two(_without_samples(path), choice.information).on(
        samples.basis, samples.mask
    )
    return Fitted(
        samples, solved, sources.SUBSPACE, choice.labels, choice.k, choice.confidence, counted
    )


def represent(samples: Samples, settings: Settings, scale: Any = 1.0) -> Representation:
    """Z for the lam of the settings."""
    given, options = (settings.numbers, samples.status, scale), settings.options
    if samples.basis is None or not options.is_diagonal:
        solved = _on_matrices(samples.X, samples.mask, *given, options=options)
    else:
        solved = _on_scalars(samples.basis.s, samples.count, *given, options=options)
    return solved.on(samples.basis, samples.mask)


def confidence(fitted: Fitted, settings: Settings) -> Array:
    """For labels that the paper's method gave: how far the thinned graphs of its Z agree."""
    return confidence_of(
        fitted.representation.K, fitted.labels, fitted.k, settings.max_k, settings.phi
    )


def confidence_of(K: Spectrum, labels: Array, k: Any, max_k: int, phi: float) -> Array:
    """The same from its parts, which is all that a saved model has."""
    return search.assess(sources.for_factors(as_stack(K)), labels, K.mask, k, max_k, phi)


def with_count(settings: Settings, k: Array) -> Settings:
    """The settings for the k that was found. An eager call can lower its bound to suit."""
    bound = settings.max_k
    if host.is_eager(k) and checks.is_concrete(k):
        bound = padding.cluster_bound(int(host.wait(k)))
    return settings.replace(k=k, max_k=bound, choose_k=False)


def describe(
    fitted: Fitted, solved: Representation, lengths: Array, settings: Settings
) -> PerSample:
    """The labels, and the outlier scores of a representation whose samples have these lengths."""
    basis = fitted.samples.basis if settings.options.is_diagonal else None
    basis = basis and basis._replace(U=None)  # type: ignore[arg-type]
    return _describe(fitted.labels, fitted.confidence, solved, basis, lengths)


@compiled
def _describe(
    labels: Array,
    confidence: Array | None,
    solved: Representation,
    basis: Basis | None,
    lengths: Array,
) -> PerSample:
    scores = representation.outlier_scores(solved, basis, lengths)
    return unless_failed(PerSample(labels, scores, confidence), solved.status)


def unless_failed(each: PerSample, status: Array) -> PerSample:
    """Blanked after a failure."""
    return jax.tree.map(
        lambda A: jnp.where(failed(status), -1 if A.dtype == jnp.int32 else jnp.nan, A), each
    )


def level_labels(fitted: Fitted, k: Array) -> Array:
    """The labels at one of the levels that k="auto" tried."""
    assert fitted.count is not None
    samples, levels = fitted.samples, fitted.count.levels.labels
    other = renumber(with_copies(levels[k], samples.original, samples.mask), len(levels))
    return jnp.where(k == fitted.k, fitted.labels, other)


@compiled
def all_levels(fitted: Fitted) -> Array:
    """`level_labels` for each k from 0 on."""
    assert fitted.count is not None
    ks = jax.lax.iota(jnp.int32, len(fitted.count.levels.scores))
    return jax.lax.map(lambda k: level_labels(fitted, k), ks)


def _screen(samples: Samples, settings: Settings) -> tuple[Samples, Settings]:
    """The checks on traced settings. Those of an eager call have raised already."""
    if host.is_eager(settings):
        return samples, settings
    numbers, sound = screen_numbers(jax.lax.stop_gradient(settings.numbers), settings.options)
    sound &= settings.choose_k | k_in_range(jnp.asarray(settings.k), settings.max_k, samples.mask)
    cases = (failed(samples.status), samples.status), (~sound, Status.INVALID_ARGUMENT)
    status = first_status(*cases, default=samples.status)
    return samples._replace(status=status), settings.replace(numbers=numbers)


_estimate = chain(count.estimate)


@compiled
def as_stack(K: Spectrum) -> Spectrum:
    """One factor as a stack of one."""
    return K._replace(values=K.values[None], null=K.null[None])


def _without_samples(path: Representation) -> Representation:
    """A path with only what differs from point to point."""
    K = path.K._replace(mask=None)  # type: ignore[arg-type]
    if not isinstance(path.Z, Spectrum):
        return path._replace(K=K)
    return path._replace(Z=path.Z._replace(V=None, mask=None), K=K._replace(V=None))  # type: ignore[arg-type]


@compiled
def _best_of_two(path: Representation, information: Array) -> Representation:
    """Of the first two points, the one whose graph the labels explain better."""
    point = (information[1] > information[0]).astype(np.int32)
    return jax.tree.map(lambda stack: stack[point], path)


@compiled
def _draw(key: Array, *, max_k: int, n_init: int) -> Array:
    return draw(key, max_k, n_init)


@functools.partial(compiled, optimise="loops")
def _affinity(K: Spectrum, *, phi: float) -> Array:
    return factor_affinity(K, phi)


@functools.partial(compiled, optimise="loops")
def _normalised_cut(W: Array, mask: Array, k: Array, draws: Array) -> Array:
    return cut(DenseGraph(W), mask, k, draws)
