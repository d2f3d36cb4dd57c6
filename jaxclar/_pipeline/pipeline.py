"""The line from X to labels.

    X -> prepare -> basis -> representation -> graph -> embedding -> labels

With a given lam that is the paper's method, `as_in_the_paper`. With lam="auto", `by_the_rule` hands
the middle of the line to `_consensus`, which goes through it several times and combines the labels.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxclar._arrays import columns, factors, loops
from jaxclar._arrays.backend import Array, is_jax, namespace, static
from jaxclar._arrays.columns import Data
from jaxclar._arrays.factors import Spectrum
from jaxclar._consensus import decide, rule
from jaxclar._consensus.choice import BY_ANGLES, FEW_FEATURES
from jaxclar._consensus.count import Count
from jaxclar._consensus.decide import Decision
from jaxclar._consensus.graphs import SHARP
from jaxclar._graph.affinity import PAPERS, Kind, factor_affinity, of_kind
from jaxclar._graph.ncut import cut, k_in_range, seeding_draws
from jaxclar._pipeline.asking import ask
from jaxclar._pipeline.settings import Settings
from jaxclar._runtime import host, progress
from jaxclar._runtime.compilation import compiled, if_large
from jaxclar._samples import kernels
from jaxclar._samples.prepare import Samples, as_given, prepare, sketch, unseen, without_copies
from jaxclar._samples.views import basis_of
from jaxclar._solver import path, representation, units
from jaxclar._solver.representation import Representation
from jaxclar._solver.settings import screen_numbers
from jaxclar._status import Status, blank_if_failed, failed, first_status
from jaxclar._validation import checks

_decompose = compiled(factors.decompose, if_large)
_kernel_features = compiled(kernels.fit_features, if_large)
_unit_of = compiled(units.unit_of, if_large)
_unit_of_kernel = compiled(units.unit_of_kernel, if_large)


class Fitted(NamedTuple):
    """The samples that got a graph, their labels, and how those came about."""

    samples: Samples
    representation: Representation
    neighbours: Array  # that each sample keeps in its graph; 0 for the paper's whole affinity
    labels: Array
    k: Array
    confidence: Array | None = None  # with a given lam, it is found only when it is asked for
    estimate: Count | None = None
    geometry: Array = np.int32(BY_ANGLES)  # or else what the rule took its labels from
    by_mixture: Array = np.False_  # whether Gaussians had the last word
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
    # Distances are those of the data as they came, unless the user's model says otherwise.
    by_distance = settings.choose_lam and settings.is_diagonal and settings.kernel in (None, "rbf")
    kernel_map, points = None, sketch(X, mask) if by_distance else None
    if settings.kernel is not None:
        X, kernel_map = _kernel_features(X, mask, kernel=settings.kernel)
        if is_jax(status):
            X, again = checks.screen(X, mask)
            status = first_status((failed(status), status), default=again)
    rescale = settings.choose_lam and settings.kernel is None
    samples = prepare(X, mask, status, settings.affine, settings.choose_lam, rescale)
    known = None if settings.known is None else namespace(mask).where(mask, settings.known, -1)
    unit = None if settings.choose_lam else (_unit_of_kernel if kernel_map else _unit_of)(samples.X)
    return samples._replace(known=known, kernel_map=kernel_map, unit=unit, points=points)


def prepare_with_basis(X: Data, mask: Array, settings: Settings) -> Samples:
    """Run the first two stages, which every point of a sweep shares."""
    samples = screen_and_prepare(X, mask, settings)
    if settings.choose_lam:
        samples = without_copies(samples, settings.given_k)
    return with_basis(samples, settings)


def with_basis(samples: Samples, settings: Settings, by_gram: bool = False) -> Samples:
    """Add the leading directions for the rule, or all of them for the paper's diagonal route."""
    X = samples.X
    if settings.choose_lam:
        width = min(settings.directions, *X.shape)
        return samples._replace(basis=basis_of(X, is_rooted=False, width=width))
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
    estimate, asked = None, settings
    if settings.choose_k:
        counted = ask(decide.count_only, samples, settings, [solved.K])
        solved, estimate = _checked(solved, counted, settings), counted.estimate
        settings = _with_count(settings, counted.k)
    progress.show("cutting the graph")
    draws = seeding_draws(settings.key, settings.max_k, settings.n_init)
    if settings.affinity == PAPERS:
        labels = _cut_affinity(solved.K, samples.mask, settings.k, draws, phi=settings.phi)
    else:
        W = host.fetch(other_affinity(solved.Z, samples.mask, settings.affinity, settings.phi))
        labels = _cut_matrix(W, samples.mask, settings.k, draws)
    solved = _with_status(solved, ((labels < 0).all(), Status.DIVERGED))
    fitted = Fitted(samples, solved, np.int32(0), labels, settings.k, estimate=estimate)
    if samples.known is None:
        return fitted
    samples = samples._replace(status=solved.status)
    return _with_labels_of(ask(decide.assess, samples, asked, [solved.K], labels=labels), fitted)


def other_affinity(Z: Array | Spectrum, mask: Array, kind: Kind, phi: float) -> Array:
    """Return an affinity that is not the paper's, which needs Z as a matrix."""
    Z = Z.matrix() if isinstance(Z, Spectrum) else Z
    W = of_kind(namespace(Z).nan_to_num(Z), kind, phi)
    return namespace(W, mask).where(mask[:, None] & mask[None, :], W, 0)


def _with_labels_of(found: Decision, fitted: Fitted) -> Fitted:
    names = "labels", "k", "confidence", "contradicted", "geometry", "by_mixture"
    return fitted._replace(**{name: getattr(found, name) for name in names})


def has_few_features(samples: Samples, settings: Settings) -> bool:
    """Return whether the rule tries the Gaussian kernel too. It does for no particular model."""
    is_default = settings.choose_lam and settings.is_diagonal and settings.kernel is None
    is_few = samples.X.shape[0] < FEW_FEATURES and not columns.is_sparse(samples.X)
    return is_default and is_few and not settings.affine


def by_the_rule(samples: Samples, settings: Settings) -> Fitted:
    """Let the rule cut the graphs of several Z. The result has one of those Z."""
    basis, numbers, options = samples.basis, settings.numbers, settings.options
    assert basis is not None
    if settings.is_diagonal:
        X = as_given(samples) if has_few_features(samples, settings) else None
        found = ask(
            decide.by_the_rule, samples, settings, with_views=True, points=samples.points, X=X
        )
        lam = namespace(found.lam).nan_to_num(found.lam, nan=1).astype(basis.s.dtype)
        solved = path.scalars_at(basis, samples.total, lam, numbers, samples.status, options)
    else:
        solved, found = _by_the_model(samples, settings)
    solved = _checked(solved.on(basis, samples.mask), found, settings)
    fitted = Fitted(samples, solved, np.int32(SHARP.neighbours), None, None, None, found.estimate)
    return _with_labels_of(found, fitted)


def _by_the_model(samples: Samples, settings: Settings) -> tuple[Representation, Decision]:
    """Apply the rule to a model that needs more than the singular values of the data."""
    assert samples.basis is not None
    X, basis, model = samples.X, samples.basis, settings.numbers.model
    counted, k = None, settings.k
    if settings.choose_k:
        counted = ask(decide.count_only, samples, settings, with_views=True)
        settings = _with_count(settings, k := counted.k)

    def solve(rank: Array) -> Representation:
        given = settings.response, settings.numbers, samples.status, settings.options
        return path.matrices_at_rank(X, samples.mask, basis, rank, *given)

    ranks = namespace(k, samples.lengths).asarray(rule.SUBSPACE_RANKS) * rule.effective(k)
    stack = loops.each(solve, ranks.astype(X.dtype))
    first, second = (jax.tree.map(lambda A, i=i: A[i], stack) for i in range(2))
    is_robust_norm = model.norm._name and not model.on_z and model.copies[0]._is_isotropic
    if is_robust_norm:  # Its solves are costly, so the rooted view sees the data less their errors.
        task, samples = decide.by_the_rule, samples._replace(X=X - first.E)
    else:
        task = decide.by_own_factors
    found = ask(task, samples, settings, [first.K, second.K], with_views=True)
    reported = jax.tree.map(lambda A: A[found.best], stack)
    return reported, found._replace(estimate=counted and counted.estimate)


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


def confidence(K: Spectrum, labels: Array, settings: Settings) -> Array:
    """Return how far the thinned graphs of a Z agree with labels that the paper's method gave."""
    k = labels.max().clip(0) + 1
    settings = settings.replace(k=k, min_k=np.int32(1), seed=np.int32(0), choose_k=False)
    status = first_status(((labels < 0).all(), Status.DIVERGED), default=Status.MAX_ITER)
    samples = unseen(K.mask)._replace(status=status)
    return ask(decide.assess, samples, settings, [K], labels=labels).confidence


def _with_count(settings: Settings, k: Array) -> Settings:
    """Return the settings for the k that was found. An eager call can set its bound to suit."""
    k = k.clip(1)
    return settings.replace(k=k, max_k=static(k, settings.max_k), choose_k=False)


def _with_status(solved: Representation, *cases: tuple[Array, Status]) -> Representation:
    earlier = failed(solved.status), solved.status
    return solved._replace(status=first_status(earlier, *cases, default=solved.status))


def _checked(solved: Representation, found: Decision, settings: Settings) -> Representation:
    """Report an eigensolver that failed, or an estimate of k that outgrew the room of a trace."""
    is_cramped = settings.widens and is_jax(found.k) and len(found.labels) > settings.max_k
    needs_max_k = is_cramped & (found.k >= settings.max_k)
    return _with_status(
        solved, (found.k == 0, Status.DIVERGED), (needs_max_k, Status.INVALID_ARGUMENT)
    )


def _cut_whole(K: Spectrum, mask: Array, k: Array, draws: Array, *, phi: float) -> Array:
    return cut(factor_affinity(K, phi), mask, k, draws)


_cut_affinity = compiled(_cut_whole, lambda K, *rest: if_large(K, rest, entries=len(K.V) ** 2))
_cut_matrix = compiled(cut, lambda W, *rest: if_large(W, rest, entries=W.size))
