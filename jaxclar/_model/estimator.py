"""The scikit-learn estimator."""

import numbers
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import numpy as np
from scipy.sparse import issparse
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxclar._base import checks
from jaxclar._clustering.cluster import cluster
from jaxclar._model import recovery, saved
from jaxclar._recovery.subspaces import check_dimensions
from jaxclar._runtime import memory
from jaxclar._status import Status

_PASSED_ON = ("lam", "norm", "affine", "phi", "mu0", "gamma", "max_iter", "tol", "n_init", "route")
_REPORTED = ("labels", "outlier_score", "k", "neighbours", "lam", "n_iter", "landmarks")
_ON_DEMAND: dict[str, Callable[[saved.Saved], Any]] = {
    "affinity_matrix_": saved.affinity,
    "representation_": lambda model: saved.representation(model).T,
    "confidence_": saved.confidence,
    "trust_": lambda model: float(saved.confidence(model).mean()),
    "components_": recovery.components,
    "dimensions_": lambda model: np.array(recovery.fitted(model).dimensions, np.int64),
    "offsets_": lambda model: np.array(recovery.fitted(model).offsets),
}
_GAPS = "if NaN, a mask or another value marks gaps, pass missing_values=np.nan, or that value"


class CLAR(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):  # type: ignore[misc]
    """Robust subspace clustering as a scikit-learn estimator, with samples as rows.

    X is (n, m): an array, a DataFrame, or a sparse matrix, which is made dense. float32 is
    processed in float32 and anything else in float64, whatever JAX's own setting. The arguments
    that are not listed here are those of `cluster`.

    Args:
        n_clusters: a number, or "auto" to estimate it.
        min_clusters: the least that "auto" may answer; the `min_k` of `cluster`.
        max_clusters: the most that "auto" may answer; the `max_k` of `cluster`.
        memory_budget: the `memory` of `cluster`.
        missing_values: what marks a gap, such as `np.nan` or -9999. The masked entries of a masked
            array are then gaps too. By default a gap is an error.
        dimensions: that of every subspace, or a list with one for each cluster. By default they
            are estimated. They do not affect the labels.
        random_state: an integer gives the labels of `cluster` with `jax.random.key` of it.

    Attributes:
        labels_: (n,), the cluster of each sample.
        confidence_: (n,), how sure each label is, from 0 to 1.
        trust_: the mean of `confidence_`.
        outlier_scores_: (n,), the share of each sample's length that the others cannot explain.
        components_: for each cluster, an orthonormal basis as the rows of a (dimension, m) array.
        dimensions_: (k,), the dimension of each subspace.
        offsets_: (k, m), a point of each subspace; zero unless `affine`.
        completed_: (n, m), X with its gaps filled, or None without `missing_values`.
        affinity_matrix_: (n, n), the graph that was cut.
        representation_: (n, n), the transpose of Z.
        n_clusters_: as given or as chosen.
        lam_: as given or as chosen.
        n_neighbors_: how many edges each sample kept; 0 for the whole affinity.
        n_iter_: how many iterations the solver ran.
        converged_: whether Z stopped moving.
        route_: "exact" or "landmarks".
        landmarks_: the indices of the landmarks, or None.

    The subspaces and the (n, n) matrices are built only when they are asked for.

    >>> X = np.kron(np.eye(2), [[1.0], [2.0], [3.0]])
    >>> model = CLAR(n_clusters=2, lam=1.0).fit(X)
    >>> model.labels_.tolist(), model.predict([[0.0, 5.0]]).tolist()
    ([0, 0, 0, 1, 1, 1], [1])
    >>> model.dimensions_.tolist(), model.transform([[3.0, 4.0]]).round(3).tolist()
    ([1, 1], [[4.0, 3.0]])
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
        missing_values: float | None = None,
        dimensions: int | Sequence[int] | None = None,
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
        self.missing_values = missing_values
        self.dimensions = dimensions
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing_values != self.missing_values
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return self.n_clusters_

    def _validate(self, X: Any, reset: bool) -> tuple[np.ndarray, np.ndarray | None]:
        """The dense rows, and which of their entries are observed if gaps are allowed."""
        marker, observed = self.missing_values, None
        if not (marker is None or isinstance(marker, numbers.Real)):
            raise ValueError(f"missing_values must be a number, np.nan or None, got {marker!r}")
        hidden = np.ma.getmaskarray(X) if np.ma.is_masked(X) else np.False_
        if hidden.any() and marker is None:
            raise ValueError(f"X has masked entries; {_GAPS}")
        formats = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}
        X = validate_data(self, X, reset=reset, ensure_all_finite=False, **formats)
        if issparse(X):
            needed = 3 * X.shape[0] * X.shape[1] * X.dtype.itemsize
            memory.require(needed, "making X dense", "reduce it first, as with TruncatedSVD")
            X = X.toarray()
        if marker is not None:
            observed = ~(hidden | (np.isnan(X) if marker != marker else X.dtype.type(marker) == X))
        checks.entries("X", X, observed, f"entries must be finite; {_GAPS}")
        return X, observed

    def _new_columns(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X, observed = self._validate(X, reset=False)
        if observed is None or observed.all():
            return X.T
        return recovery.fill(self._saved, X.T, observed.T)

    def _key(self) -> jax.Array:
        if isinstance(self.random_state, numbers.Integral):
            return jax.random.key(int(self.random_state))
        return jax.random.key(check_random_state(self.random_state).randint(2**31))

    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster the rows of X. y is ignored.

        Raises:
            ValueError: for bad input.
            MemoryError: at once, when the work cannot fit.
        """
        X, observed = self._validate(X, reset=True)
        n = len(X)
        if self.n_clusters != "auto" and checks.count("n_clusters", self.n_clusters) > n:
            raise ValueError(f"n_samples={n} should be >= n_clusters={self.n_clusters}")
        count = (
            np.asarray(self.dimensions).size if self.n_clusters == "auto" else int(self.n_clusters)
        )
        check_dimensions(self.dimensions, count, X.shape[1])
        with jax.enable_x64(X.dtype == np.float64):
            result = cluster(
                X.T,
                self.n_clusters,
                key=self._key(),
                observed=None if observed is None else observed.T,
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
            self.completed_ = None if observed is None else np.array(result.completed).T
            whole = X if self.completed_ is None else self.completed_
            self._saved = saved.save(result, whole.T, self.dimensions)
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
        """(n,): the cluster of each new row, by a vote of the fitted samples closest to it."""
        columns = self._new_columns(X)
        return saved.predict(self._saved, columns).astype(np.int64)

    def transform(self, X: Any) -> np.ndarray:
        """(n, k): the Euclidean distance from each row to each subspace."""
        columns = self._new_columns(X)
        return recovery.distances(self._saved, columns).T

    def score(self, X: Any, y: Any = None) -> float:
        """Minus the sum of the squared distances from the rows to their nearest subspaces."""
        columns = self._new_columns(X)
        return -float(np.sum(recovery.distances(self._saved, columns).min(axis=0) ** 2))

    def denoise(self, X: Any) -> np.ndarray:
        """(n, m): each row moved onto its nearest subspace. With "l1", gross entries go too."""
        columns = self._new_columns(X)
        return recovery.denoise(self._saved, columns).T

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
            state = {"completed_": None} | state | {"_saved": saved.migrate(state["_saved"])}
        # Parameters that are newer than the pickle take their defaults.
        super().__setstate__(vars(type(self)()) | state if type(self) is CLAR else state)
