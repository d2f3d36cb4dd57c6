"""What `cluster` returns."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxclar._auto.search import Partition
from jaxclar._base.factors import Spectrum
from jaxclar._graph.affinity import factor_affinity
from jaxclar._graph.neighbours import strongest, thin
from jaxclar._runtime import memory
from jaxclar._runtime.compilation import compiled
from jaxclar._solver.solution import History
from jaxclar._stages.plan import Plan
from jaxclar._stages.representation import Representation, Samples, represent
from jaxclar._status import Status, failed


class Model(NamedTuple):
    """What a clustering keeps, to build its matrices and to label new samples."""

    samples: Samples
    partition: Partition
    height: Array  # of the affine row
    whole: tuple[Array, Array] | None = None  # V and the mask of all samples, if not `samples`

    def representation(self) -> Representation:
        """The representation of as many samples as the solver saw."""
        found = self.partition.representation
        if self.whole is None or not isinstance(found.Z, Spectrum):
            return found
        V, mask = self.whole
        return found._replace(
            Z=found.Z._replace(V=V, mask=mask), K=found.K._replace(V=V, mask=mask)
        )


@compiled("phi", "thinned")
def graph(K: Spectrum, neighbours: Array, phi: float, thinned: bool) -> Array:
    """The affinity that a partition was cut from."""
    W = factor_affinity(K, phi)
    return thin(W, strongest(W), neighbours) if thinned else W


@compiled()
def z_matrix(Z: Array | Spectrum) -> Array:
    """Z as a matrix."""
    return Z.matrix() if isinstance(Z, Spectrum) else Z


@compiled()
def _e_matrix(model: Model) -> Array:
    found, (U, s, _) = model.representation(), model.samples.basis
    return (U * (s * found.E)[None, :]) @ found.K.V.T if isinstance(found.Z, Spectrum) else found.E


def require_square(name: str, rows: Array, copies: int) -> None:
    """Refuse to build an n x n matrix that cannot fit."""
    n = rows.shape[-2]
    needed = copies * n * n * rows.dtype.itemsize
    memory.require(needed, f"{name} for {n:,} samples", "the labels do not need it")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Clustering:
    """The result of `cluster`. It is a pytree; its three matrices are built only when asked for.

    With the l1 and l21 norms on the landmark route, Z, E and the affinity cover the landmarks.
    With lam="auto", lam, Z and E refer to the samples scaled to unit length.
    """

    labels: Array  # (n,); -1 on padding, and everywhere after a failure
    outlier_score: Array  # (n,), |e_j| / |x_j|: the share of a sample that its peers cannot explain
    k: Array  # as given or as estimated
    lam: Array  # as given or as chosen
    neighbours: Array  # the edges that each sample kept; 0 for the paper's whole affinity
    n_iter: Array
    status: Array  # a `Status` value
    landmarks: Array | None  # their indices, on the landmark route
    _model: Model
    _plan: Plan = dataclasses.field(metadata={"static": True})

    @property
    def converged(self) -> Array:
        """Whether Z stopped moving."""
        return self.status == int(Status.CONVERGED)

    @property
    def route(self) -> str:
        """Either "exact", or "landmarks" for the approximate route."""
        return "exact" if self._plan.landmarks is None else "landmarks"

    def _each(self, build: Callable[[Model], Array]) -> Array:
        """Build a matrix, also for each member of a result from `vmap`; NaN after a failure."""
        for _ in range(self.status.ndim):
            build = jax.vmap(build)
        return jnp.where(failed(self.status)[..., None, None], jnp.nan, build(self._model))

    @property
    def affinity(self) -> Array:
        """W, (n, n)."""
        require_square("the affinity", self._model.representation().K.V, 4)
        style = self._plan.phi, self._plan.choose_lam
        return self._each(lambda m: graph(m.representation().K, m.partition.neighbours, *style))

    @property
    def Z(self) -> Array:
        """The representation, (n, n)."""
        require_square("Z", self._model.representation().K.V, 2)
        return self._each(lambda m: z_matrix(m.representation().Z))

    @property
    def E(self) -> Array:
        """The error, (m, n), with one more row if the subspaces are affine."""
        return self._each(_e_matrix)

    def __repr__(self) -> str:
        shown = ("labels", "k", "lam", "neighbours", "n_iter", "status", "route")
        return f"Clustering({', '.join(f'{name}={getattr(self, name)}' for name in shown)})"


def conclude(
    model: Model, plan: Plan, labels: Array, scores: Array, lam: Array, landmarks: Array | None
) -> Clustering:
    """The result, blanked after a failure."""
    _, k, neighbours, found = model.partition
    bad = failed(found.status)
    labels, scores = jnp.where(bad, -1, labels), jnp.where(bad, jnp.nan, scores)
    return Clustering(
        labels, scores, k, lam, neighbours, found.n_iter, found.status, landmarks, model, plan
    )


@compiled()
def diagnostics(result: Clustering) -> tuple[Array, Array, History | None]:
    """The graph that was cut, its labels, and the history of a repeat of the solve."""
    plan, (samples, (labels, _, neighbours, found), _, _) = result._plan, result._model
    recording = plan._replace(options=plan.options._replace(history=True))
    again = represent(samples, found.numbers, jnp.int32(Status.MAX_ITER), recording, found.scale)
    return graph(found.K, neighbours, plan.phi, plan.choose_lam), labels, again.history
