"""What is kept of a fit. A `Clustering`, the estimator and a saved model all build from this."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxclar._arrays.backend import Array, is_jax, put
from jaxclar._arrays.factors import Spectrum
from jaxclar._graph.affinity import PAPERS, Kind, factor_affinity
from jaxclar._graph.neighbours import thinned_graph
from jaxclar._penalties.base import Penalty
from jaxclar._pipeline import pipeline
from jaxclar._pipeline.settings import Settings
from jaxclar._runtime import host, memory
from jaxclar._samples.kernels import Kernel, KernelMap
from jaxclar._samples.prepare import Lift


class FittedModel(NamedTuple):
    """A fit of n samples, of which all or only the landmarks got a graph."""

    # How a sample is prepared for the solver.
    features: int  # how many it then has
    kernel: Kernel | None
    kernel_map: KernelMap | None
    lift: Lift
    affine: bool
    is_automatic: bool  # whether lam was chosen, for samples of unit length

    # The solution.
    norm: Penalty
    lam: Array
    Z: Array | Spectrum
    K: Spectrum  # (Z Z')^(1/2)
    linear: tuple[Array, Array, Array] | None  # U, s and K's values, if the solve needed only those

    # Its graph.
    affinity: Kind
    phi: float
    neighbours: Array  # that each sample keeps; 0 for the whole affinity
    in_graph: Array  # which rows of K have edges

    # The samples that got a graph.
    labels: Array
    voting: Array  # which of them are distinct
    lengths: Array
    geometry: Array  # what gave the labels, as `_consensus/choice.py` numbers it
    k: Any  # or a static bound on it
    names: tuple[Any, ...] | None  # of the clusters
    levels: Array | None  # the labels for each k that was tried, before any vote

    # All the samples.
    landmarks: Array | None
    closest: Array | None  # each sample's closest landmark, if there are levels
    confidence: Array | None  # None if it is still to be found

    def require_square(self, name: str, copies: int) -> None:
        """Refuse to build an n x n matrix that cannot fit."""
        n = self.K.V.shape[-2]
        needed = copies * n * n * self.K.V.dtype.itemsize
        memory.require(needed, f"{name} for {n:,} samples", "the labels do not need it")

    def z_matrix(self) -> Array:
        """Return Z, (n, n)."""
        self.require_square("Z", 3)
        return self.Z.matrix() if isinstance(self.Z, Spectrum) else self.Z

    def affinity_matrix(self) -> Array:
        """Return W, (n, n)."""
        self.require_square("the affinity", 4)
        if self.affinity != PAPERS:
            return pipeline.other_affinity(self.Z, self.K.mask, self.affinity, self.phi)
        K, n = self.K._replace(mask=self.in_graph), len(self.in_graph)
        if not (self.is_automatic if is_jax(self.neighbours) else self.neighbours):
            return factor_affinity(K, self.phi)
        like = np.broadcast_to(np.float32(0), (n, n))
        thinned = functools.partial(thinned_graph, phi=self.phi)
        W = host.callback(lambda *given: thinned(*given).toarray(), like, K, self.neighbours)
        return W.astype(K.V.dtype)

    def find_confidence(self) -> Array:
        """Work out the confidence of each sample, for a fit that did not."""
        return pipeline.confidence(self.K, self.labels, Settings(phi=self.phi, max_k=self.k))

    def level(self, k: Array) -> Array:
        """Return the labels of all the samples at one of the levels that k="auto" tried."""
        assert self.levels is not None
        level = self.levels[k]
        return level if self.landmarks is None else put(level[self.closest], self.landmarks, level)
