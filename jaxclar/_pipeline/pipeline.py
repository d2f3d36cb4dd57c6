"""The line from X to labels.

    X -> prepare -> basis -> representation -> graph -> embedding -> labels

With a given lam that is the paper's method, `as_in_the_paper`. With lam="auto", `by_the_rule` goes
through the middle of the line several times, and combines the labels. An eager call runs all but
the solver on NumPy, and the same lines trace under `jit` and `vmap`.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxclar._arrays import columns, factors, loops
from jaxclar._arrays.backend import Array, is_jax, namespace, static
from jaxclar._arrays.columns import Data
from jaxclar._arrays.factors import Spectrum
from jaxclar._arrays.numerics import select
from jaxclar._consensus import coding, count, few_features, graphs, search
from jaxclar._consensus.count import Count
from jaxclar._graph.affinity import PAPERS, factor_affinity, of_kind
from jaxclar._graph.labels import renumber
from jaxclar._graph.ncut import cut, k_in_range, seeding_draws
from jaxclar._pipeline.settings import Settings
from jaxclar._runtime import host, progress
from jaxclar._runtime.compilation import heavy
from jaxclar._samples import kernels
from jaxclar._samples.copies import follow_originals
from jaxclar._samples.prepare import Samples, prepare, unseen, without_copies
from jaxclar._samples.views import leading_basis, views_of
from jaxclar._solver import representation, units
from jaxclar._solver.representation import Representation
from jaxclar._solver.settings import screen_numbers
from jaxclar._status import Status, blank_if_failed, failed, first_status
from jaxclar._validation import checks

_decompose, _kernel_features = heavy(factors.decompose), heavy(kernels.fit_features)
_unit_of, _unit_of_kernel = heavy(units.unit_of), heavy(units.unit_of_kernel)


class Fitted(NamedTuple):
    """The samples that got a graph, their labels, and how those came about."""

    samples: Samples
    representation: Representation
    neighbours: Array  # that each sample keeps in its graph; 0 for the paper's whole affinity
    labels: Array
    k: Array
    confidence: Array | None = None  # with a given lam, it is found only when it is asked for
    estimate: Count | None = None
    by_kernel: Array = np.False_  # whether the rule took its labels from the Gaussian kernel
    contradicted: Array | None = None  # the known labels that the data speak against


class PerSample(NamedTuple):
    """What a clustering says of each sample; -1 and NaN after a failure."""

    labels: Array
    outlier_score: Array
    confidence: Array | None

    def unless_failed(self, status: Array) -> "PerSample":
        return jax.tree.map(lambda A: blank_if_failed(A, status), self)


def exact_route(X: Data, mask: Array, settings: Settings) -> tuple[Fitted, PerSample]:
    """Give every sample a place in the graph."""
    return label_and_describe(prepare_with_basis(X, mask, settings), settings)


def screen_and_prepare(X: Data, mask: Array, settings: Settings) -> Samples:
    """Zero the padding, and transform the samples. Traced data cannot raise, so get a status."""
    progress.show("finding the basis")
    status: Array = np.int32(Status.MAX_ITER)
    if not host.is_eager(X, mask, settings.known):
        X, status = checks.screen(jax.lax.stop_gradient(X), mask)
        mask = jax.numpy.asarray(mask)
    elif not mask.all() and columns.is_sparse(X):
        X = columns.scale_columns(X, mask)
    elif not mask.all():
        X = namespace(X).where(mask[None], X, 0)
    kernel_map = None
    if settings.kernel is not None:
        X, kernel_map = _kernel_features(X, mask, kernel=settings.kernel)
        if is_jax(status):
            X, again = checks.screen(X, mask)
            status = first_status((failed(status), status), default=again)
    samples = prepare(X, mask, status, settings.affine, settings.choose_lam)
    known = None if settings.known is None else namespace(mask).where(mask, settings.known, -1)
    unit = None if settings.choose_lam else (_unit_of_kernel if kernel_map else _unit_of)(samples.X)
    return samples._replace(known=known, kernel_map=kernel_map, unit=unit)


def prepare_with_basis(X: Data, mask: Array, settings: Settings) -> Samples:
    """Run the first two stages, which every point of a sweep shares."""
    samples = screen_and_prepare(X, mask, settings)
    return with_basis(without_copies(samples) if settings.choose_lam else samples, settings)


def with_basis(samples: Samples, settings: Settings, by_gram: bool = False) -> Samples:
    """Add the leading directions for the rule, or all of them for the paper's diagonal route."""
    X = samples.X
    if settings.choose_lam:
        return samples._replace(basis=leading_basis(X, width=min(settings.directions, *X.shape)))
    if settings.is_diagonal:
        return samples._replace(basis=_decompose(X, samples.mask, by_gram=by_gram))
    return samples


def label_and_describe(samples: Samples, settings: Settings) -> tuple[Fitted, PerSample]:
    """Run the stages after the basis."""
    fitted = label(samples, settings)
    solved = fitted.representation
    scores = representation.outlier_scores(solved, samples.basis, samples.lengths)
    return fitted, PerSample(fitted.labels, scores, fitted.confidence).unless_failed(solved.status)


def label(samples: Samples, settings: Settings) -> Fitted:
    """Solve, build the graph and cut it, choosing whatever was left to "auto"."""
    if is_jax(samples.status):  # the settings of an eager call have been checked already
        numbers, sound = screen_numbers(jax.lax.stop_gradient(settings.numbers))
        sound &= settings.choose_k | k_in_range(settings.k, settings.max_k, samples.mask)
        cases = (failed(samples.status), samples.status), (~sound, Status.INVALID_ARGUMENT)
        samples = samples._replace(status=first_status(*cases, default=samples.status))
        settings = settings.replace(numbers=numbers)
    progress.show("solving")
    if not settings.choose_lam:
        return as_in_the_paper(represent(samples, settings), samples, settings)
    if settings.affinity == PAPERS:
        return by_the_rule(samples, settings)
    return as_in_the_paper(by_the_rule(samples, settings).representation, samples, settings)


def as_in_the_paper(solved: Representation, samples: Samples, settings: Settings) -> Fitted:
    """Build the affinity of one Z, and take its normalised cut."""
    estimate = None
    if settings.choose_k:
        estimate = count.of_given(_graphs_of(solved.K), samples, settings)
        settings = with_count(settings, estimate.k)
    progress.show("cutting the graph")
    draws = seeding_draws(settings.key, settings.max_k, settings.n_init)
    if settings.affinity == PAPERS:
        labels = _cut_affinity(solved.K, samples.mask, settings.k, draws, phi=settings.phi)
    else:
        W = host.fetch(other_affinity(solved, samples.mask, settings))
        labels = _cut_matrix(W, samples.mask, settings.k, draws)
    solved = _diverged_if((labels < 0).all(), solved)
    fitted = Fitted(samples, solved, np.int32(0), labels, settings.k, estimate=estimate)
    if samples.known is None:
        return fitted
    return _with_labels_of(search.assess(_graphs_of(solved.K), labels, samples, settings), fitted)


def other_affinity(solved: Representation, mask: Array, settings: Settings) -> Array:
    """Return an affinity that is not the paper's, which needs Z as a matrix."""
    Z = solved.Z.matrix() if isinstance(solved.Z, Spectrum) else solved.Z
    W = of_kind(namespace(Z).nan_to_num(Z), settings.affinity, settings.phi)
    return namespace(W, mask).where(mask[:, None] & mask[None, :], W, 0)


def _with_labels_of(found: search.Consensus, fitted: Fitted) -> Fitted:
    names = "labels", "k", "confidence", "contradicted"
    return fitted._replace(**{name: getattr(found, name) for name in names})


def _search(
    samples: Samples, settings: Settings, flat: Array | None = None
) -> tuple[search.Consensus, Count | None, Representation]:
    """Count the clusters if k is not given, solve for the rule's graphs, and let them vote."""
    views, estimate = None, None
    if settings.choose_k:
        views = views_of(samples, settings.kernel is None)
        estimate = count.by_the_rule(samples, views, settings, flat)
        settings = with_count(settings, estimate.k)
    is_near = near_subspaces(samples, settings)
    proposed, path = graphs.by_the_rule(samples, is_near, settings, views)
    return search.search(proposed, samples, is_near, settings), estimate, path


def by_the_rule(samples: Samples, settings: Settings) -> Fitted:
    """Cut the graphs of several Z in several ways, and return the consensus of those cuts."""
    found, estimate, path = _search(samples, settings)
    first, second = found.fits.information[:2]
    reported = (second > 1.001 * first).astype(np.int32)  # the margin keeps rounding out of it
    solved = jax.tree.map(lambda stack: stack[reported], path)
    solved = _diverged_if(found.gap != found.gap, solved.on(samples.basis, samples.mask))
    by_kernel: Array = np.False_
    if few_features.applies(samples.X, settings):

        def better_of_both() -> tuple[Array, search.Consensus, Count | None]:
            other, its_count, _ = _search(*few_features.under_the_kernel(samples, settings))
            wins = few_features.kernel_wins(other, found, samples, settings)
            return wins, *select(wins, (other, its_count), (found, estimate))

        is_open = few_features.is_open(found, samples, settings)
        linear = by_kernel, found, estimate
        by_kernel, found, estimate = loops.replace_if(is_open, better_of_both, linear)
    neighbours = np.int32(settings.rule.neighbours)
    fitted = Fitted(samples, solved, neighbours, None, None, None, estimate, by_kernel)
    return _with_labels_of(found, fitted)


def near_subspaces(samples: Samples, settings: Settings) -> Array:
    """Return whether a gap in the spectrum of the data shows that they lie close to subspaces."""
    if samples.basis is None or settings.kernel is not None:  # whose spectrum falls steeply anyway
        return np.False_
    return coding.spectral_gap(samples.basis.s, settings.k, settings.rule.spectral_gap) > 0


def represent(samples: Samples, settings: Settings) -> Representation:
    """Return Z for the lam of the settings."""
    numbers = settings.numbers
    if numbers.unit is None:
        numbers = numbers._replace(unit=samples.unit)
    given = numbers, samples.status, settings.options
    if samples.basis is None:
        solved = representation.on_matrices(samples.X, samples.mask, *given)
    else:
        solved = representation.on_scalars(samples.basis.s, samples.total, *given)
    return solved.on(samples.basis, samples.mask)


def confidence(K: Spectrum, labels: Array, k: Array, settings: Settings) -> Array:
    """Return how far the thinned graphs of a Z agree with labels that the paper's method gave."""
    settings = settings.replace(k=k, seed=np.int32(0))
    return search.assess(_graphs_of(K), labels, unseen(K.mask), settings).confidence


def with_count(settings: Settings, k: Array) -> Settings:
    """Return the settings for the k that was found. An eager call can lower its bound to suit."""
    most = settings.max_k
    return settings.replace(k=k, max_k=static(k, most), choose_k=False, estimate_bound=most)


def level_labels(fitted: Fitted, k: Array) -> Array:
    """Return the labels at one of the levels that k="auto" tried."""
    assert fitted.estimate is not None
    samples, levels = fitted.samples, fitted.estimate.levels.labels
    other = renumber(follow_originals(levels[k], samples.original, samples.mask), len(levels))
    return namespace(other).where(k == fitted.k, fitted.labels, other)


def _graphs_of(K: Spectrum) -> graphs.Graphs:
    return graphs.given(Spectrum(K.V[None], K.values[None], K.null[None], None))


def _diverged_if(lost: Array, solved: Representation) -> Representation:
    """Report an eigensolver that failed, which shows only as NaN."""
    cases = (failed(solved.status), solved.status), (lost, Status.DIVERGED)
    return solved._replace(status=first_status(*cases, default=solved.status))


def _cut_whole(K: Spectrum, mask: Array, k: Array, draws: Array, *, phi: float) -> Array:
    return cut(factor_affinity(K, phi), mask, k, draws)


_cut_affinity = heavy(_cut_whole, lambda K, *_: len(K.V) ** 2)
_cut_matrix = heavy(cut, lambda W, *_: W.size)
