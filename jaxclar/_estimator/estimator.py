"""The scikit-learn estimator."""

import dataclasses
import numbers
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxclar._arrays.columns import is_sparse
from jaxclar._consensus.choice import BY_ANGLES
from jaxclar._estimator import archive, description, prediction, recovery, saved
from jaxclar._graph.affinity import Kind
from jaxclar._pipeline.cluster import cluster, why_dense
from jaxclar._pipeline.model import FittedModel
from jaxclar._pipeline.result import Clustering, check_level, tried_scores
from jaxclar._runtime import host, memory
from jaxclar._samples.kernels import Kernel
from jaxclar._solver.model import Term, Terms
from jaxclar._status import Status
from jaxclar._subspaces.subspaces import check_dimensions
from jaxclar._validation import checks, gaps, oddities
from jaxclar._validation.known_labels import named

_PASSED_ON = ("lam", "norm", "rank", "on_z", "affine", "phi", "mu0", "gamma", "max_iter", "tol")
_PASSED_ON += ("affinity", "unit", "exact", "n_init", "route", "landmarks")  # type: ignore[assignment]
_ON_DEMAND: dict[str, Callable[[saved.Saved], Any]] = {
    "affinity_matrix_": lambda model: model.square(FittedModel.affinity_matrix),
    "representation_": lambda model: model.square(FittedModel.z_matrix).T,
    "confidence_": saved.Saved.confidence,
    "trust_": lambda model: float(model.confidence().mean()),
    "components_": recovery.components,
    "dimensions_": lambda model: np.array(recovery.fitted(model).dimensions, np.int64),
    "offsets_": lambda model: np.array(recovery.fitted(model).offsets),
}
_KEPT = "_saved", "_sklearn_output_config"  # the private attributes that a file holds
_GAPS = "if NaN, a mask or another value marks gaps, pass missing_values=np.nan, or that value"


@dataclasses.dataclass(frozen=True)
class _ByRows:
    """A kernel of rows, as one of columns."""

    kernel: Any

    def __call__(self, A: Any, B: Any) -> Any:
        return self.kernel(A.T, B.T)


def _as_stored(state: dict[str, Any]) -> dict[str, Any]:
    """Return the state of an estimator, as a pickle or a file holds it."""
    return state | ({"_saved": saved.as_stored(state["_saved"])} if "_saved" in state else {})


def _up_to_date(state: dict[str, Any]) -> dict[str, Any]:
    """Return the state of a fitted model of any release, as this one would have it."""
    if "_saved" not in state:
        return state
    newer = dict(completed_=None, fill_error_=None, k_scores_=None, used_kernel_=False)
    return newer | state | {"_saved": saved.from_stored(state["_saved"])}


# The class holds the defaults, so a pickle gets those of the parameters that are newer than it.
@dataclasses.dataclass(eq=False, repr=False)
class CLAR(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):  # type: ignore[misc]
    """Robust subspace clustering as a scikit-learn estimator, with samples as rows.

    X is (n, m): an array, a DataFrame, or a sparse matrix, which stays sparse with the default
    `lam`, `norm`, `affine` and `missing_values`. float32 is processed in float32 and anything else
    in float64, whatever JAX's own setting; on a TPU everything is float32.

    Args:
        n_clusters: a number, or "auto" to estimate it.
        lam: "auto" for the automatic rule, or the weight of the error for the paper's method.
        norm: the error norm: "fro" for noise, "l1" for gross errors in single entries, "l21" for
            outlying samples, or another of the `penalties`.
        rank: the rank surrogate, as in `solve`.
        on_z: further penalties on Z, as in `solve`.
        kernel: "rbf", "precomputed", or a function kernel(A, B) of two sets of rows. If it is
            precomputed, `predict` takes the kernel between new and fitted samples.
        affine: whether the subspaces need not pass through 0.
        affinity: "angular", "absolute", or a function of Z, as in `cluster`.
        phi: the sharpness of the affinity, as in `affinity`.
        mu0: the solver's first penalty, above 1/4.
        gamma: the growth of that penalty, above 1.
        max_iter: the most iterations of the solver, as in `solve`.
        tol: the solver's tolerance, as in `solve`.
        unit: with a given lam, the unit of the data, as in `solve`.
        exact: whether to go to the minimum in place of the paper's schedule, as in `solve`.
        n_init: the number of k-means restarts. With lam="auto" each cut gets one for every 20.
        min_clusters: the least that "auto" may answer.
        max_clusters: the most that "auto" may answer. By default there is no cap.
        route: "exact", "landmarks" (approximate), or "auto", as in `cluster`.
        memory_budget: the bytes beyond which "auto" takes landmarks; the `memory` of `cluster`.
        landmarks: how many samples get a graph on the landmark route.
        missing_values: what marks a gap, such as `np.nan` or -9999. The masked entries of a masked
            array are then gaps too. By default a gap is an error.
        dimensions: that of every subspace, or a list with one for each cluster. By default they
            are estimated. They do not affect the labels.
        random_state: an integer gives the labels of `cluster` with `jax.random.key` of it.
        verbose: whether `fit` shows its stage and its progress.

    Attributes:
        labels_: (n,), the cluster of each sample.
        confidence_: (n,), how sure each label is, from 0 to 1.
        trust_: the mean of `confidence_`.
        outlier_scores_: (n,), the share of each sample's length that the others cannot explain.
        components_: for each cluster, an orthonormal basis as the rows of a (dimension, m) array.
        dimensions_: (k,), the dimension of each subspace.
        offsets_: (k, m), a point of each subspace; zero unless `affine`.
        completed_: (n, m), X with its gaps filled, or None without `missing_values`.
        fill_error_: the error of that fill on held-out entries over that of the means, or None.
        affinity_matrix_: (n, n), the graph of the representation.
        representation_: (n, n), the transpose of Z.
        used_kernel_: whether a kernel gave the labels, as asked for or by the rule's choice.
        n_clusters_: as given or as chosen.
        k_scores_: with "auto", the score of each number of clusters that was tried; else None.
        lam_: as given or as chosen.
        n_neighbors_: how many edges each sample kept; 0 for the whole affinity.
        n_iter_: how many iterations the solver ran.
        converged_: whether the solver converged.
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

    n_clusters: int | str = 8
    _: dataclasses.KW_ONLY
    lam: float | str = "auto"
    norm: Term = "fro"
    rank: Term | None = "logdet"
    on_z: Terms = ()
    kernel: Kernel | None = None
    affine: bool = False
    affinity: Kind = "angular"
    phi: float = 2
    mu0: float = 0.4
    gamma: float = 1.1
    max_iter: int | None = None
    tol: float | None = None
    unit: float | None = None
    exact: bool = False
    n_init: int = 20
    min_clusters: int = 1
    max_clusters: int | None = None
    route: str = "auto"
    memory_budget: float | None = None
    landmarks: int | None = None
    missing_values: float | None = None
    dimensions: int | Sequence[int] | None = None
    random_state: Any = 0
    verbose: bool = False

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = self.kernel == "precomputed"
        tags.input_tags.allow_nan = self.missing_values != self.missing_values
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return self.n_clusters_

    def _validate(self, X: Any, reset: bool) -> tuple[Any, np.ndarray | None]:
        """Return the rows, and which of their entries are observed if gaps are allowed."""
        marker, observed = self.missing_values, None
        if not (marker is None or isinstance(marker, numbers.Real)):
            raise ValueError(f"missing_values must be a number, np.nan or None, got {marker!r}")
        hidden = np.ma.getmaskarray(X) if np.ma.is_masked(X) else np.False_
        if hidden.any() and marker is None:
            raise ValueError(f"X has masked entries; {_GAPS}")
        checks.refuse_jax_sparse("X", X)
        formats = {"accept_sparse": "csr", "dtype": [host.widest_float(), np.float32]}
        X = validate_data(self, X, reset=reset, ensure_all_finite=False, **formats)
        if is_sparse(X):
            reason = why_dense(has_gaps=marker is not None, **self.get_params(deep=False))
            if reason is None:
                with jax.enable_x64(X.dtype == np.float64):
                    return checks.sparse_matrix("X", X), None
            X = memory.make_dense(X, reason)
        if marker is not None:
            marked = checks.is_marked(X, marker)
            if not marked.any():
                gaps.review_marker(X, marker)
            if not reset and self._saved.reading is not None:  # the command takes NaN too
                marked = marked | np.isnan(X)
            observed = ~(hidden | marked)
        checks.entries("X", X, observed, f"entries must be finite; {_GAPS}")
        return X, observed

    def _new_columns(self, X: Any) -> tuple[Any, np.ndarray | None]:
        """Return new samples as columns, and which entries are observed if there are gaps."""
        check_is_fitted(self)
        X, observed = self._validate(X, reset=False)
        return X.T, None if observed is None or observed.all() else observed.T

    def _filled_columns(self, X: Any) -> Any:
        """Return new samples as columns, with any gaps filled from the nearest subspace."""
        X, observed = self._new_columns(X)
        if observed is None:
            return X
        return np.where(observed, X, recovery.denoise(self._saved, X, observed))

    def _key(self) -> jax.Array:
        if isinstance(self.random_state, numbers.Integral):
            return jax.random.key(int(self.random_state))
        return jax.random.key(check_random_state(self.random_state).randint(2**31))

    def fit(self, X: Any, y: Any = None, *, known: Any = None) -> Self:
        """Cluster the samples. A fit that fails leaves the estimator as it was.

        Args:
            X: (n, m), with samples as rows.
            y: ignored, since a pipeline passes it.
            known: (n,), a label for some samples, and -1, None or "" for the rest. Those samples
                keep their labels, and `labels_` and `predict` answer in the same names.

        Raises:
            ValueError: for bad input.
            MemoryError: at once, when the work cannot fit.
        """
        draft = object.__new__(type(self))
        draft.__dict__.update(vars(self))
        draft._fit(X, known)
        self.__dict__.clear()
        self.__dict__.update(vars(draft))
        return self

    def _fit(self, X: Any, known: Any) -> None:
        X, observed = self._validate(X, reset=True)
        (n, m), is_auto = X.shape, self.n_clusters == "auto"
        if not is_auto and checks.count("n_clusters", self.n_clusters) > n:
            raise ValueError(f"n_samples={n} should be >= n_clusters={self.n_clusters}")
        count = np.asarray(self.dimensions).size if is_auto else int(self.n_clusters)
        check_dimensions(self.dimensions, count, m)
        seen = None if observed is None else observed.T
        names = getattr(self, "feature_names_in_", None)
        with jax.enable_x64(X.dtype == np.float64), oddities.naming(names):
            result = cluster(
                X.T,
                self.n_clusters,
                key=self._key(),
                known=known,
                observed=seen,
                min_k=self.min_clusters,
                max_k=self.max_clusters,
                memory=self.memory_budget,
                kernel=_ByRows(self.kernel) if callable(self.kernel) else self.kernel,
                verbose=bool(self.verbose),
                **{name: getattr(self, name) for name in _PASSED_ON},
            )
            if (status := Status(int(result.status))) > Status.MAX_ITER:
                raise FloatingPointError(f"CLAR failed: {status.message}; try rescaling X")
            self._adopt(result, X.T, seen)
        if not self.converged_:
            message = f"CLAR did not converge: {status.message}; raise max_iter or tol"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def _adopt(self, result: Clustering, X: Any, observed: np.ndarray | None) -> None:
        """Take on the result of `cluster` for the columns of X."""
        self.completed_ = None if result.completed is None else np.array(result.completed).T
        X = X if self.completed_ is None else self.completed_.T
        self._saved, scores = saved.save(result, X, observed, self.dimensions), result.k_scores
        self.fill_error_ = None if result.fill_error is None else float(result.fill_error)
        self.labels_ = named(result.labels, result.names)
        self.used_kernel_ = bool(result.used_kernel)
        self.outlier_scores_ = np.array(result.outlier_score)
        self.n_clusters_, self.n_neighbors_ = int(result.k), int(result.neighbours)
        self.k_scores_ = None if scores is None else tried_scores(scores)
        self.lam_, self.n_iter_ = float(result.lam), int(result.n_iter)
        self.converged_, self.route_ = int(result.status) == Status.CONVERGED, result.route
        self.landmarks_, self.n_features_in_ = self._saved.model.landmarks, X.shape[0]

    def labels_at(self, k: int) -> np.ndarray:
        """Return the labels for another number of clusters, after a fit with "auto".

        Args:
            k: one of the keys of `k_scores_`.
        """
        check_is_fitted(self)
        check_level(k, self.k_scores_)
        if k == self.n_clusters_:
            return self.labels_.copy()
        return self._saved.model.level(k)[: len(self.labels_)].astype(np.int64)

    def predict(self, X: Any) -> np.ndarray:
        """Return the cluster of each new sample, by a vote of the fitted samples closest to it.

        Args:
            X: (n, m), with samples as rows.
        """
        columns, model = self._filled_columns(X), self._saved.model
        if model.kernel_map is None and model.geometry == BY_ANGLES and not model.affine:
            oddities.review_zeros(columns)
        return named(prediction.predict(self._saved, columns), model.names)

    def _numbered(self) -> np.ndarray:
        """Return the labels as the clusters' numbers."""
        place = {name: number for number, name in enumerate(self._saved.model.names or ())}
        return np.array([place[name] for name in self.labels_]) if place else self.labels_

    def describe(self) -> list[dict[str, Any]]:
        """Return what each cluster is, as a list that prints as a table.

        A cluster's dictionary has its `cluster`, `size` and mean `confidence`. `typical` holds the
        rows that are closest to the rest of it, and `outliers` those whose outlier score is far
        above its others'. `features` holds up to five that correlate with it beyond chance, each as
        its name or position, and whether it is "high", "low" or "varied" there.
        """
        check_is_fitted(self)
        features = getattr(self, "feature_names_in_", None)
        return description.describe(self._saved, self._numbered(), self.outlier_scores_, features)

    def transform(self, X: Any) -> np.ndarray:
        """Return the Euclidean distance from each sample to each subspace, (n, k).

        Args:
            X: (n, m), with samples as rows.
        """
        columns = self._filled_columns(X)
        return recovery.distances(self._saved, columns).T

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return minus the sum of the squared distances to the nearest subspaces.

        A subspace pays nothing for its size, so this cannot choose `n_clusters`; use "auto".

        Args:
            X: (n, m), with samples as rows.
            y: ignored.
            sample_weight: (n,), the weight of each sample in the sum.
        """
        squares = recovery.distances(self._saved, self._filled_columns(X)).min(axis=0) ** 2
        return -float(squares.sum() if sample_weight is None else squares @ sample_weight)

    def denoise(self, X: Any) -> np.ndarray:
        """Return each sample moved onto its nearest subspace. With "l1", gross entries go too.

        Args:
            X: (n, m), with samples as rows.
        """
        columns, observed = self._new_columns(X)
        return recovery.denoise(self._saved, columns, observed).T

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to one file, which has a version and holds no pickle.

        Args:
            path: the file, such as "model.npz".
        """
        check_is_fitted(self)
        own = {name: value for name, value in vars(self).items() if name[0] != "_" or name in _KEPT}
        state = self.get_params(deep=False) | own
        if not isinstance(self.random_state, numbers.Integral):
            state["random_state"] = None
        archive.write(Path(path), _as_stored(state))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Open a model that `save` or `jaxclar cluster --save-model` wrote.

        Args:
            path: that file.
        """
        model = cls()
        model.__dict__.update(_up_to_date(archive.read(Path(path))))
        return model

    def __getattr__(self, name: str) -> Any:
        """Build an attribute when it is asked for.

        They are no properties, since scikit-learn reads all of those for `dir` and for a notebook.
        """
        if name not in _ON_DEMAND:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        check_is_fitted(self)
        return _ON_DEMAND[name](self._saved)

    def __getstate__(self) -> dict[str, Any]:
        return _as_stored(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_up_to_date(state))
