"""The scikit-learn estimator."""

import numbers
import warnings
from typing import Any, Self

import jax
import numpy as np
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxclar._base import checks
from jaxclar._clustering.cluster import cluster
from jaxclar._model import saved
from jaxclar._runtime import memory
from jaxclar._status import Status

_PASSED_ON = ("lam", "norm", "affine", "phi", "mu0", "gamma", "max_iter", "tol", "n_init", "route")


def _padded(X: np.ndarray, rows: int = 0) -> np.ndarray:
    """Samples as columns, with zeros added so that small problems share their compilations."""
    n, m = X.shape
    if n > 256:
        return X.T if rows <= m else np.pad(X.T, ((0, rows - m), (0, 0)))
    return np.pad(X.T, ((0, rows - m if rows else -m % 16), (0, -n % 64)))


class CLAR(ClusterMixin, BaseEstimator):  # type: ignore[misc]
    """Robust subspace clustering, with samples as rows.

    float32 input is processed in float32 and any other in float64, whatever JAX's own setting.

    Args:
        n_clusters: a number, or "auto" to estimate it, up to `max_clusters`.
        random_state: an integer gives the labels of `cluster` with `jax.random.key` of it.
        memory_budget: the `memory` of `jaxclar.cluster`, where the other arguments are described.

    Attributes:
        labels_: the cluster of each sample.
        outlier_scores_: the share of each sample's length that the others cannot explain.
        n_clusters_, lam_, n_neighbors_: as given or as chosen.
        n_iter_, converged_: how the solver ended.
        route_: "exact" or "landmarks".
        landmarks_: the indices of the landmarks, or None.

    >>> X = np.kron(np.eye(2), [[1.0], [2.0], [3.0]])
    >>> model = CLAR(n_clusters=2, lam=1.0).fit(X)
    >>> model.labels_.tolist(), model.predict([[0.0, 5.0]]).tolist()
    ([0, 0, 0, 1, 1, 1], [1])
    """

    __module__ = "jaxclar"  # so that a pickle names no private module

    def __init__(
        self,
        n_clusters: int | str = 8,
        *,
        lam: float | str = "auto",
        norm: str = "fro",
        affine: bool = False,
        phi: float = 2,
        mu0: float = 0.4,
        gamma: float = 1.1,
        max_iter: int = 100,
        tol: float = 1e-5,
        n_init: int = 20,
        max_clusters: int = 20,
        route: str = "auto",
        memory_budget: float | None = None,
        landmarks: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.n_clusters = n_clusters
        self.lam = lam
        self.norm = norm
        self.affine = affine
        self.phi = phi
        self.mu0 = mu0
        self.gamma = gamma
        self.max_iter = max_iter
        self.tol = tol
        self.n_init = n_init
        self.max_clusters = max_clusters
        self.route = route
        self.memory_budget = memory_budget
        self.landmarks = landmarks
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _validate(self, X: Any, reset: bool) -> np.ndarray:
        X = validate_data(self, X, reset=reset, accept_sparse="csr", dtype=[np.float64, np.float32])
        if not issparse(X):
            return X
        needed = 3 * X.shape[0] * X.shape[1] * X.dtype.itemsize
        memory.require(needed, "making X dense", "reduce it first, as with TruncatedSVD")
        return X.toarray()

    def _key(self) -> jax.Array:
        if isinstance(self.random_state, numbers.Integral):
            return jax.random.key(int(self.random_state))
        return jax.random.key(check_random_state(self.random_state).randint(2**31))

    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster the rows of X. y is ignored."""
        X = self._validate(X, reset=True)
        n = len(X)
        if self.n_clusters != "auto" and checks.count("n_clusters", self.n_clusters) > n:
            raise ValueError(f"n_samples={n} should be >= n_clusters={self.n_clusters}")
        columns = _padded(X)
        with jax.enable_x64(X.dtype == np.float64):
            result = cluster(
                columns,
                self.n_clusters,
                key=self._key(),
                mask=np.arange(columns.shape[1]) < n,
                max_k=self.max_clusters,
                memory=self.memory_budget,
                landmarks=self.landmarks,
                **{name: getattr(self, name) for name in _PASSED_ON},
            )
            status = Status(int(result.status))
            if status > Status.MAX_ITER:
                raise FloatingPointError(f"CLAR failed: {status.message}; try rescaling X")
            self._saved = saved.save(result)
        self.labels_ = np.asarray(result.labels)[:n].astype(np.int64)
        self.outlier_scores_ = np.array(result.outlier_score)[:n]
        self.n_clusters_, self.n_neighbors_ = int(result.k), int(result.neighbours)
        self.lam_, self.n_iter_ = float(result.lam), int(result.n_iter)
        self.converged_, self.route_ = status == Status.CONVERGED, result.route
        chosen = None if result.landmarks is None else np.asarray(result.landmarks)
        self.landmarks_ = None if chosen is None else chosen[chosen < n]
        if not self.converged_:
            message = f"CLAR did not converge: {status.message}; raise max_iter or tol"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The cluster of each new row, by a vote of the fitted samples that it is closest to."""
        check_is_fitted(self)
        X = self._validate(X, reset=False)
        labels = saved.predict(self._saved, _padded(X, self._saved["features"]))
        return labels[: len(X)].astype(np.int64)

    @property
    def affinity_matrix_(self) -> np.ndarray:
        """The affinity, (n, n), built when asked for."""
        check_is_fitted(self)
        return saved.affinity(self._saved)

    @property
    def representation_(self) -> np.ndarray:
        """Z', (n, n), built when asked for: X is close to `representation_ @ X`.

        With lam="auto" that holds for the samples scaled to unit length.
        """
        check_is_fitted(self)
        return saved.representation(self._saved).T

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_saved" in state:
            saved.check_version(state["_saved"])
        # Parameters that are newer than the pickle take their defaults.
        super().__setstate__(vars(type(self)()) | state if type(self) is CLAR else state)
