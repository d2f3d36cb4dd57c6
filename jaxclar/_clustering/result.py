"""What `cluster` returns."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxclar._auto import confidence
from jaxclar._auto.choice import assess
from jaxclar._auto.search import Found, stacked
from jaxclar._base import padding
from jaxclar._base.factors import Basis, Spectrum
from jaxclar._base.numerics import divide, length
from jaxclar._graph import neighbours
from jaxclar._runtime import memory
from jaxclar._runtime.compilation import compiled
from jaxclar._solver.solution import History
from jaxclar._stages.plan import Plan
from jaxclar._stages.representation import Representation, represent
from jaxclar._stages.samples import Samples
from jaxclar._status import Status, failed


class Model(NamedTuple):
    """What a clustering keeps, to build its matrices and to label new samples."""

    samples: Samples
    found: Found
    whole: tuple[Array, Array] | None = None  # V and the mask of all samples, if not `samples`

    def representation(self) -> Representation:
        """The representation of as many samples as the solver saw."""
        found = self.found.representation
        return found if self.whole is None else found.on(*self.whole)

    def in_graph(self) -> Array:
        """Which of those have edges."""
        return self.samples.active if self.whole is None else self.whole[1]


@compiled("phi", "thinned")
def graph(K: Spectrum, active: Array, style: neighbours.Style, phi: float, thinned: bool) -> Array:
    """The affinity that a partition was cut from."""
    rows = neighbours.codes(K, active)
    if not thinned:
        return neighbours.whole(rows, phi)
    return neighbours.matrix(
        rows, neighbours.thin(neighbours.nearest(rows), style, phi), style, phi
    )


@compiled()
def z_matrix(Z: Array | Spectrum) -> Array:
    """Z as a matrix."""
    return Z.matrix() if isinstance(Z, Spectrum) else Z


@compiled()
def _e_matrix(found: Representation, basis: Basis | None) -> Array:
    if basis is None or not isinstance(found.Z, Spectrum):
        return found.E
    return (basis.U * (basis.s * found.E)[None, :]) @ found.K.V.T


def require_square(name: str, rows: Array, copies: int) -> None:
    """Refuse to build an n x n matrix that cannot fit."""
    n = rows.shape[-2]
    needed = copies * n * n * rows.dtype.itemsize
    memory.require(needed, f"{name} for {n:,} samples", "the labels do not need it")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Clustering:
    """The result of `cluster`. It is a pytree, and its matrices are built only when asked for.

    With lam="auto", lam, Z and E refer to the samples scaled to unit length. With the l1 and l21
    norms on the landmark route, Z, E and the affinity cover the landmarks.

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
    _confidence: Array | None  # None until it is asked for, where the search did not find it
    _model: Model
    _plan: Plan = dataclasses.field(metadata={"static": True})
    _shape: tuple[int, int] = dataclasses.field(metadata={"static": True})  # that the solver saw

    @property
    def converged(self) -> Array:
        """Whether Z stopped moving."""
        return self.status == int(Status.CONVERGED)

    @property
    def route(self) -> str:
        """Either "exact", or "landmarks" for the approximate route."""
        return "exact" if self._plan.landmarks is None else "landmarks"

    def _each(self, build: Callable[[Model], Array], shape: tuple[int, ...]) -> Array:
        """Build an array, also for each member of a result from `vmap`; NaN after a failure."""
        for _ in range(self.status.ndim):
            build = jax.vmap(build)
        return padding.crop(_blank(build(self._model), self.status), shape)

    @property
    def confidence(self) -> Array:
        """(n,), how sure each label is, from 0 (no better than chance) to 1."""
        if self._confidence is not None:
            return self._confidence

        def build(model: Model) -> Array:
            (choice, found, _), cutting = model.found, self._plan.cutting
            return assess(stacked(found.K), choice.labels, choice.k, cutting)

        return self._each(build, self._shape[1:])

    @property
    def trust(self) -> Array:
        """How far the whole partition can be trusted, as the mean of `confidence`."""
        return confidence.trust(self.confidence, self.labels)

    @property
    def affinity(self) -> Array:
        """W, (n, n). With lam="auto", a copy of another sample has no edges."""
        require_square("the affinity", self._model.representation().K.V, 4)
        static = self._plan.phi, self._plan.choose_lam
        return self._each(
            lambda m: graph(m.representation().K, m.in_graph(), m.found.choice.style, *static),
            (self._shape[1],) * 2,
        )

    @property
    def Z(self) -> Array:
        """The representation, (n, n)."""
        require_square("Z", self._model.representation().K.V, 2)
        return self._each(lambda m: z_matrix(m.representation().Z), (self._shape[1],) * 2)

    @property
    def E(self) -> Array:
        """The error, (m, n), with one more row if the subspaces are affine."""
        m, n = self._shape

        def build(model: Model) -> Array:
            E = _e_matrix(model.representation(), model.samples.basis)
            return E.at[m].set(E[-1]) if self._plan.affine else E  # padding lies between them

        return self._each(build, (m + self._plan.affine, n))

    def __repr__(self) -> str:
        shown = ("labels", "k", "lam", "neighbours", "n_iter", "status", "route")
        return f"Clustering({', '.join(f'{name}={getattr(self, name)}' for name in shown)})"


@compiled(loops="short")
def _blank(A: Array, status: Array) -> Array:
    return jnp.where(
        failed(status).reshape(status.shape + (1,) * (A.ndim - status.ndim)), jnp.nan, A
    )


class Verdicts(NamedTuple):
    """What a clustering says of each sample."""

    labels: Array
    outlier_score: Array
    confidence: Array | None

    def unless(self, status: Array) -> "Verdicts":
        """These, blanked after a failure."""
        fills = (-1, jnp.nan, jnp.nan)
        pairs = zip(self, fills, strict=True)
        return Verdicts(*(a if a is None else jnp.where(failed(status), b, a) for a, b in pairs))  # type: ignore[arg-type]


@compiled(loops="short")
def _verdicts(found: Found, s: Array | None, lengths: Array) -> Verdicts:
    (choice, (_, K, E, _, status, *_), _) = found
    errors = length(E, axis=0) if s is None else length(K.V * (s * E)[None, :], axis=1)
    return Verdicts(choice.labels, divide(errors, lengths), choice.confidence).unless(status)


def verdicts(samples: Samples, found: Found, plan: Plan) -> Verdicts:
    """For the samples that got a graph."""
    s = samples.basis.s if plan.diagonal and samples.basis is not None else None
    return _verdicts(found, s, samples.lengths)


def conclude(
    model: Model, each: Verdicts, plan: Plan, shape: tuple[int, int], landmarks: Any = None
) -> Clustering:
    """The result, for a caller whose X had this shape."""
    (choice, found, _), (m, n) = model.found, shape
    labels, scores, sure = (padding.crop(values, (n,)) for values in each)
    k, lam, count = (
        a if isinstance(a, jax.Array) else jax.device_put(a)
        for a in (choice.k, found.lam, choice.style.count)
    )
    seen = m, min(n, model.representation().K.V.shape[0])
    return Clustering(
        labels,
        scores,
        k,
        lam,
        count,
        found.n_iter,
        found.status,
        landmarks,
        None,
        sure,
        model,
        plan,
        seen,
    )


def diagnostics(result: Clustering) -> tuple[Array, Array, History | None]:
    """The graph that was cut, its labels, and the history of a repeat of the solve."""
    plan, (samples, (choice, found, _), _) = result._plan, result._model
    recording = plan.options._replace(history=True)
    again = represent(samples, found.numbers, jnp.int32(Status.MAX_ITER), recording, found.scale)
    W = graph(found.K, samples.active, choice.style, plan.phi, plan.choose_lam)
    n = min(len(W), len(result.labels))
    return padding.crop(W, (n, n)), padding.crop(choice.labels, (n,)), again.history
