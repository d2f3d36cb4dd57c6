"""The scikit-learn estimator."""

import numbers
import warnings
from collections.abc import Callable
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
_REPORTED = ("labels", "outlier_score", "k", "neighbours", "lam", "n_iter", "landmarks")
_ON_DEMAND: dict[str, Callable[[saved.Saved], Any]] = {
    "affinity_matrix_": saved.affinity,
    "representation_": lambda model: saved.representation(model).T,
    "confidence_": saved.confidence,
    "trust_": lambda model: float(saved.confidence(model).mean()),
}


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
        min_clusters: int = 1,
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
        self.min_clusters = min_clusters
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
        with jax.enable_x64(X.dtype == np.float64):
            result = cluster(
                X.T,
                self.n_clusters,
                key=self._key(),
                min_k=self.min_clusters,
                max_k=self.max_clusters,
                memory=self.memory_budget,
                landmarks=self.landmarks,
                **{name: getattr(self, name) for name in _PASSED_ON},
            )
            status = Status(int(result.status))
            if status > Status.MAX_ITER:
                raise FloatingPointError(f"CLAR failed: {status.message}; try rescaling X")
            found = jax.device_get({name: getattr(result, name) for name in _REPORTED})
            self._saved = saved.save(result, X.T)
        self.labels_, self.outlier_scores_ = (
            found["labels"].astype(np.int64),
            found["outlier_score"].copy(),
        )
        self.n_clusters_, self.n_neighbors_ = int(found["k"]), int(found["neighbours"])
        self.lam_, self.n_iter_ = float(found["lam"]), int(found["n_iter"])
        self.converged_, self.route_ = status == Status.CONVERGED, result.route
        self.landmarks_ = found["landmarks"]
        if not self.converged_:
            message = f"CLAR did not converge: {status.message}; raise max_iter or tol"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The cluster of each new row, by a vote of the fitted samples that it is closest to."""
        check_is_fitted(self)
        X = self._validate(X, reset=False)
        return saved.predict(self._saved, X.T).astype(np.int64)

    def __getattr__(self, name: str) -> Any:
        """The attributes that are built when asked for.

        They are no properties, since scikit-learn reads all of those for `dir` and for a notebook.
        """
        if name not in _ON_DEMAND:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        check_is_fitted(self)
        return _ON_DEMAND[name](self._saved)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_saved" in state:
            state = state | {"_saved": saved.migrate(state["_saved"])}
        # Parameters that are newer than the pickle take their defaults.
        super().__setstate__(vars(type(self)()) | state if type(self) is CLAR else state)
