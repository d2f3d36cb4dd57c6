"""What `cluster` returns."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxclar._arrays import columns, loops
from jaxclar._arrays.backend import namespace
from jaxclar._consensus.choice import BY_KERNEL
from jaxclar._pipeline.landmarks import Extension
from jaxclar._pipeline.model import FittedModel
from jaxclar._pipeline.pipeline import Fitted, PerSample
from jaxclar._pipeline.settings import Settings
from jaxclar._runtime import host, memory
from jaxclar._runtime.compilation import compiled, never
from jaxclar._solver.representation import Representation
from jaxclar._status import Status, blank_if_failed
from jaxclar._validation import checks
from jaxclar._validation.known_labels import with_new_names
from jaxclar._validation.warning import listing, plural


@jax.custom_vjp
def _without_gradient(matrix: Array, _: Array) -> Array:
    """Return a matrix whose gradient is an error, and not zero."""
    return matrix


def _refuse_gradient(*_: Any) -> Any:
    raise ValueError(
        "cluster has no gradient; differentiate affinity(solve(X, lam, differentiable=True))"
    )


_without_gradient.defvjp(lambda matrix, _: (matrix, None), _refuse_gradient)


def mean_confidence(confidence: Any, labels: Any) -> Array:
    """Return the trust."""
    confidence, labels = host.fetch((confidence, labels))
    xp = namespace(confidence, labels)
    count = xp.maximum((labels >= 0).sum(axis=-1), 1).astype(confidence.dtype)
    return jax.device_put(confidence.sum(axis=-1) / count)


def tried_scores(scores: Any) -> dict[int, float]:
    """Return the score of each k that was tried."""
    return {k: value for k, value in enumerate(np.asarray(scores).tolist()) if value == value}


def check_level(k: Any, tried: dict[int, float] | None) -> None:
    """Refuse a level that was not tried."""
    if tried is None:
        raise ValueError("there are no other levels, since k was given; fit with 'auto' for them")
    if checks.count("k", k) not in tried:
        raise ValueError(f"k must be one of those tried, {min(tried)} to {max(tried)}, got {k}")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Clustering:
    """The result of `cluster`. It is a pytree, and its matrices are built only when asked for.

    With lam="auto" the labels are a vote over several graphs. Then lam, Z, E and the affinity are
    those of one Z, and refer to the samples as the rule scales them. They stay the linear ones
    where the labels come from a kernel or from distances. With the l1 and l21 norms on the landmark
    route, Z, E and the affinity cover the landmarks.

    Attributes:
        labels: (n,), the cluster of each sample; -1 on padding, and everywhere after a failure.
        outlier_score: (n,), |e_j| / |x_j|: the share of a sample that its peers cannot explain.
        k: the number of clusters, as given or as estimated.
        lam: the weight of the error, as given or as chosen.
        neighbours: how many edges each sample kept; 0 for the paper's whole affinity.
        n_iter: how many iterations the solver ran.
        status: a `Status` value.
        landmarks: their indices on the landmark route, and else None.
        completed: (m, n), X with its gaps filled if `observed` was given, and else None.
        fill_error: with gaps, the error of the fill on observed entries that were held out, over
            that of the features' means; NaN if too few could be spared. Else None.
    """

    labels: Array
    outlier_score: Array
    k: Array
    lam: Array
    neighbours: Array
    n_iter: Array
    status: Array
    landmarks: Array | None
    completed: Array | None
    fill_error: Array | None
    _confidence: Array | None  # None until it is asked for, where the search did not find it
    _fitted: Fitted
    _extension: Extension | None
    _settings: Settings  # its static fields alone
    _tie: Any = None  # a number that has a derivative if the data or lam have one
    _used_features: Any = None  # (m,) flags, for sparse data whose features are mostly empty

    @property
    def converged(self) -> Array:
        """Whether the solver converged, as in `Solution`."""
        return self.status == int(Status.CONVERGED)

    @property
    def route(self) -> str:
        """Either "exact", where every sample is in the graph, or "landmarks"."""
        return "exact" if self._settings.landmarks is None else "landmarks"

    @property
    def used_kernel(self) -> Array:
        """Whether a kernel gave the labels, either as asked for or by the rule's choice."""
        return host.as_result(
            (self._fitted.geometry == BY_KERNEL) | (self._settings.kernel is not None)
        )

    @property
    def names(self) -> tuple[Any, ...] | None:
        """The name of each cluster if the `known` labels had names, and else None."""
        names = self._settings.names
        return names and with_new_names(names, int(self.k))

    def _representation(self) -> tuple[Representation, Array]:
        """Return that of as many samples as the solver saw, and which of those have edges."""
        solved, extension = self._fitted.representation, self._extension
        if extension is None or extension.basis is None:
            return solved, self._fitted.samples.active
        return solved.on(extension.basis, extension.mask), extension.mask

    @property
    def _model(self) -> FittedModel:
        """What is kept of one fit, and builds its matrices."""
        fitted, settings, extension = self._fitted, self._settings, self._extension
        samples, (solved, in_graph) = fitted.samples, self._representation()
        basis = samples.basis if solved.is_factored else None
        return FittedModel(
            features=samples.X.shape[0] - settings.affine,
            kernel=settings.kernel,
            kernel_map=samples.kernel_map,
            lift=samples.lift,
            affine=settings.affine,
            is_automatic=settings.choose_lam,
            norm=solved.numbers.model.norm,
            lam=solved.numbers.lam,
            Z=solved.Z,
            K=solved.K,
            linear=basis and (basis.U, basis.s, solved.K.values),
            affinity=settings.affinity,
            phi=settings.phi,
            neighbours=fitted.neighbours,
            in_graph=in_graph,
            labels=fitted.labels,
            voting=samples.active,
            lengths=samples.lengths,
            geometry=fitted.geometry,
            k=settings.max_k,
            names=settings.names,
            levels=fitted.estimate and fitted.estimate.levels.labels,
            landmarks=self.landmarks,
            closest=extension and extension.closest,
            confidence=self._confidence,
        )

    def _built(self, build: Callable[..., Array], *arguments: Any) -> Array:
        built = host.as_result(_build(self, *arguments, build=build))
        is_tied = isinstance(self._tie, jax.core.Tracer) and built.ndim > self.labels.ndim
        return _without_gradient(built, self._tie) if is_tied else built

    @property
    def confidence(self) -> Array:
        """How sure each label is, (n,), from 0 for no better than chance to 1."""
        if self._confidence is not None:
            return self._confidence
        return self._built(_confidence)

    @property
    def trust(self) -> Array:
        """How far the whole partition can be trusted, as the mean of `confidence`."""
        return mean_confidence(self.confidence, self.labels)

    @property
    def k_scores(self) -> Array | None:
        """With k="auto", entry k is the score of k clusters, or NaN if it was not tried.

        A score is the modularity of that level, from 0 to 1. A level that the data single out, as
        by a clear gap, has 1 added. The best score is the one chosen.
        """
        return host.as_result(self._fitted.estimate and self._fitted.estimate.levels.scores)

    def labels_at(self, k: int) -> Array:
        """With k="auto", return the labels for another number of clusters, without a new fit.

        Args:
            k: one of the numbers that were tried.
        """
        scores = self.k_scores
        if scores is None or (scores.ndim == 1 and checks.is_concrete(scores)):
            check_level(k, None if scores is None else tried_scores(scores))
        return self._built(_level, k)

    @property
    def affinity(self) -> Array:
        """W, (n, n). With lam="auto", a copy of another sample has no edges."""
        return self._built(_affinity)

    @property
    def Z(self) -> Array:
        """The representation, (n, n)."""
        return self._built(_z_matrix)

    @property
    def E(self) -> Array:
        """The error, (m, n), with one more row if the subspaces are affine."""
        if self._settings.kernel is not None:
            raise ValueError("E has no meaning under a kernel; `outlier_score` has its lengths")
        m, n = self._fitted.samples.X.shape[-2], self.labels.shape[-1]
        used = self._used_features
        m = m if used is None else len(used)
        memory.require(3 * m * n * self.lam.dtype.itemsize, "E", "the labels do not need it")
        E = self._built(_e_matrix)
        return E if used is None else jax.numpy.zeros((m, n), E.dtype).at[used].set(E)

    def __repr__(self) -> str:
        if not checks.is_concrete(self.labels) or np.ndim(self.status):
            return f"Clustering(labels of shape {np.shape(self.labels)}, {self.route} route)"
        labels, status = np.asarray(self.labels), Status(int(self.status))
        if status > Status.MAX_ITER:
            return f"Clustering that failed: {status.message}"
        sizes = np.bincount(labels[labels >= 0])
        route = self.route if self.landmarks is None else f"{len(self.landmarks):,} landmarks"
        kernel = "; the labels are a kernel's" if self.used_kernel else ""
        return (
            f"Clustering of {sizes.sum():,} samples "
            f"into {len(sizes)} {plural('cluster', len(sizes))}\n"
            f"  sizes   {listing(sizes, 12)}\n"
            f"  trust   {float(self.trust):.2f}\n"
            f"  route   {route}, with lam = {float(self.lam):.3g}{kernel}\n"
            f"  solver  {status.message} after {int(self.n_iter)} iterations"
        )


@functools.partial(compiled, pays=never)
def _build(result: Clustering, *arguments: Any, build: Callable[..., Array]) -> Array:
    """Build an array, also for each member of a result from `vmap`. It is blank after a failure."""

    def each(result: Clustering) -> Array:
        if result.status.ndim:
            return loops.each(each, result)
        return blank_if_failed(build(result, *arguments), result.status)

    return each(host.fetch(result))


def _confidence(result: Clustering) -> Array:
    return result._model.find_confidence()


def _affinity(result: Clustering) -> Array:
    return result._model.affinity_matrix()


def _z_matrix(result: Clustering) -> Array:
    return result._model.z_matrix()


def _e_matrix(result: Clustering) -> Array:
    solved, (X, *_, basis) = result._representation()[0], result._fitted.samples
    if basis is None or not solved.is_factored:
        return solved.E
    if basis.tail is None or result.landmarks is not None:
        return (basis.U * (basis.s * solved.E)[None, :]) @ solved.K.V.T
    kept = (basis.U * (basis.s * (1 - solved.E))[None, :]) @ basis.V.T
    return columns.dense(X) - kept  # so what lies beyond the basis is error too


def _level(result: Clustering, k: Array) -> Array:
    level = result._model.level(k)
    return namespace(level).where((k == result.k) | (result.labels < 0), result.labels, level)


def conclude(
    fitted: Fitted, each: PerSample, extension: Extension | None = None, *, settings: Settings
) -> Clustering:
    """Return the result, whose public arrays are JAX's."""
    solved = fitted.representation
    public = {
        "labels": each.labels,
        "outlier_score": each.outlier_score,
        "k": fitted.k,
        "lam": (extension or solved.numbers).lam,
        "neighbours": fitted.neighbours,
        "n_iter": solved.n_iter,
        "status": solved.status,
        "landmarks": extension and extension.landmarks,
        "_confidence": each.confidence,
    }
    static = settings.replace(
        k=None, min_k=None, key=None, seed=None, numbers=None, known=None, response=None
    )
    kept: Any = {"_fitted": fitted, "_extension": extension, "_settings": static}
    return Clustering(**host.as_result(public), completed=None, fill_error=None, **kept)
