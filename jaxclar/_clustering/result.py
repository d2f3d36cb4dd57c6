"""What `cluster` returns."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclar._base import checks
from jaxclar._base.factors import Spectrum
from jaxclar._base.sparse import SparseMatrix
from jaxclar._clustering import pipeline
from jaxclar._clustering.landmarks import Beyond
from jaxclar._clustering.pipeline import Fitted, PerSample
from jaxclar._graph import neighbours
from jaxclar._runtime import memory, padding
from jaxclar._runtime.compilation import compiled
from jaxclar._stages.representation import Representation
from jaxclar._stages.settings import Settings
from jaxclar._status import Status, failed

affinity_matrix = compiled(neighbours.affinity_matrix)


@compiled
def z_matrix(Z: Array | Spectrum) -> Array:
    """Z as a matrix."""
    return Z.matrix() if isinstance(Z, Spectrum) else Z


@compiled
def _e_matrix(fitted: Fitted, solved: Representation) -> Array:
    basis, X = fitted.samples.basis, fitted.samples.X
    if basis is None or not isinstance(solved.Z, Spectrum):
        return solved.E
    if basis.tail is None or len(solved.K.V) != X.shape[1]:
        return (basis.U * (basis.s * solved.E)[None, :]) @ solved.K.V.T
    if isinstance(X, SparseMatrix):
        down = X.by_columns
        X = jnp.zeros(X.shape, X.dtype).at[down.columns, down.rows()].add(down.values)
    return X - (basis.U * (basis.s * (1 - solved.E))[None, :]) @ basis.V.T  # the tail is error


def require_square(name: str, rows: Array, copies: int) -> None:
    """Refuse to build an n x n matrix that cannot fit."""
    n = rows.shape[-2]
    needed = copies * n * n * rows.dtype.itemsize
    memory.require(needed, f"{name} for {n:,} samples", "the labels do not need it")


def mean_confidence(confidence: Array, labels: Array) -> Array:
    """The trust."""
    xp = checks.library(confidence, labels)
    count = xp.maximum(xp.sum(xp.asarray(labels) >= 0, axis=-1), 1).astype(confidence.dtype)
    return jax.device_put(xp.asarray(confidence).sum(axis=-1) / count)


def tried_scores(scores: Any) -> dict[int, float]:
    """The score of each k that was tried."""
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
    those of the graph, among the first two, that the labels explain best, and refer to the samples
    scaled to unit length. With the l1 and l21 norms on the landmark route, Z, E and the affinity
    cover the landmarks.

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
    _beyond: Beyond | None
    _settings: Settings  # its static fields alone
    _shape: tuple[int, int] = dataclasses.field(metadata={"static": True})  # that Z and E cover

    @property
    def converged(self) -> Array:
        """Whether Z stopped moving."""
        return self.status == int(Status.CONVERGED)

    @property
    def route(self) -> str:
        """Either "exact", where every sample is in the graph, or "landmarks"."""
        return "exact" if self._settings.landmarks is None else "landmarks"

    def _representation(self) -> tuple[Representation, Array]:
        """That of as many samples as the solver saw, and which of those have edges."""
        solved, beyond = self._fitted.representation, self._beyond
        if beyond is None or beyond.basis is None:
            return solved, self._fitted.samples.active
        return solved.on(beyond.basis, beyond.mask), beyond.mask

    def _each(self, build: Callable[["Clustering"], Array], shape: tuple[int, ...]) -> Array:
        """Build an array, also for each member of a result from `vmap`; blank after a failure."""
        for _ in range(self.status.ndim):
            build = jax.vmap(build)
        return padding.crop(_blank(build(self), self.status), shape)

    @property
    def confidence(self) -> Array:
        """(n,), how sure each label is, from 0 (no better than chance) to 1."""
        if self._confidence is not None:
            return self._confidence
        return self._each(
            lambda one: pipeline.confidence(one._fitted, one._settings), self._shape[1:]
        )

    @property
    def trust(self) -> Array:
        """How far the whole partition can be trusted, as the mean of `confidence`."""
        return mean_confidence(self.confidence, self.labels)

    @property
    def k_scores(self) -> Array | None:
        """With k="auto", entry k is the score of k clusters, or NaN if it was not tried.

        A score is the modularity of that level times its steadiness, from 0 to 1. A level that the
        data single out, as by a clear gap, has 1 added. The best score is the one chosen.
        """
        return self._fitted.count and self._fitted.count.levels.scores

    def labels_at(self, k: int) -> Array:
        """(n,): with k="auto", the labels for another number of clusters, without a new fit.

        Args:
            k: one of the numbers that were tried.
        """
        scores = self.k_scores
        if scores is None or (scores.ndim == 1 and checks.is_concrete(scores)):
            check_level(k, None if scores is None else tried_scores(scores))
        build = functools.partial(_level, k=k)
        return self._each(
            lambda one: build(one._fitted, one._beyond, one.labels), self.labels.shape[-1:]
        )

    @property
    def affinity(self) -> Array:
        """W, (n, n). With lam="auto", a copy of another sample has no edges."""
        require_square("the affinity", self._representation()[0].K.V, 4)

        def build(one: Clustering) -> Array:
            solved, active = one._representation()
            return affinity_matrix(solved.K, active, one._fitted.style, phi=one._settings.phi)

        return self._each(build, (self._shape[1],) * 2)

    @property
    def Z(self) -> Array:
        """The representation, (n, n)."""
        require_square("Z", self._representation()[0].K.V, 2)
        return self._each(lambda one: z_matrix(one._representation()[0].Z), (self._shape[1],) * 2)

    @property
    def E(self) -> Array:
        """The error, (m, n), with one more row if the subspaces are affine."""
        (m, n), affine = self._shape, self._settings.affine
        memory.require(3 * m * n * self.lam.dtype.itemsize, "E", "the labels do not need it")

        def build(one: Clustering) -> Array:
            E = _e_matrix(one._fitted, one._representation()[0])
            return E.at[m].set(E[-1]) if affine else E  # padding lies between them

        return self._each(build, (m + affine, n))

    def __repr__(self) -> str:
        if not checks.is_concrete(self.labels) or np.ndim(self.status):
            return f"Clustering(labels of shape {np.shape(self.labels)}, {self.route} route)"
        labels, status = np.asarray(self.labels), Status(int(self.status))
        if status > Status.MAX_ITER:
            return f"Clustering that failed: {status.message}"
        sizes = np.bincount(labels[labels >= 0])
        listed = ", ".join(map(str, sizes[:12])) + f", and {len(sizes) - 12} more" * (
            len(sizes) > 12
        )
        route = self.route if self.landmarks is None else f"{len(self.landmarks):,} landmarks"
        return (
            f"Clustering of {sizes.sum():,} samples "
            f"into {len(sizes)} cluster{'s' * (len(sizes) > 1)}\n"
            f"  sizes   {listed}\n"
            f"  trust   {float(self.trust):.2f}\n"
            f"  route   {route}, with lam = {float(self.lam):.3g}\n"
            f"  solver  {status.message} after {int(self.n_iter)} iterations"
        )


@compiled
def _blank(A: Array, status: Array) -> Array:
    bad = failed(status).reshape(status.shape + (1,) * (A.ndim - status.ndim))
    return jnp.where(bad, -1 if A.dtype == jnp.int32 else jnp.nan, A)


@compiled
def _level(fitted: Fitted, beyond: Beyond | None, labels: Array, k: Array) -> Array:
    level = pipeline.level_labels(fitted, k)
    if beyond is None:
        return level
    spread = level[beyond.closest].at[beyond.landmarks].set(level)[: len(labels)]
    return jnp.where((k == fitted.k) | (labels < 0), labels, spread)


def conclude(
    fitted: Fitted,
    each: PerSample,
    beyond: Beyond | None = None,
    *,
    settings: Settings,
    shape: tuple[int, int],
) -> Clustering:
    """The result, for a caller whose X had this shape."""
    solved, is_subset = fitted.representation, beyond is not None and beyond.basis is None
    lam = solved.numbers.lam if beyond is None else beyond.lam
    scalars = fitted.k, lam, fitted.style.neighbours
    k, lam, edges = (a if isinstance(a, jax.Array) else jax.device_put(a) for a in scalars)
    return Clustering(
        labels=each.labels,
        outlier_score=each.outlier_score,
        k=k,
        lam=lam,
        neighbours=edges,
        n_iter=solved.n_iter,
        status=solved.status,
        landmarks=beyond and beyond.landmarks,
        completed=None,
        fill_error=None,
        _confidence=each.confidence,
        _fitted=fitted,
        _beyond=beyond,
        _settings=settings.replace(k=None, min_k=None, key=None, numbers=None),
        _shape=(shape[0], len(fitted.labels) if is_subset else shape[1]),
    )
