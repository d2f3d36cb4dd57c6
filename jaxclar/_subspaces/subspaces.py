"""The last stage: from labels to the subspaces themselves."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxclar import penalties
from jaxclar._arrays.columns import is_sparse
from jaxclar._runtime import host, memory
from jaxclar._runtime.compilation import compiled, if_large
from jaxclar._subspaces import fitting, projection
from jaxclar._validation import checks, gaps
from jaxclar._validation.warning import warn

_MOST_DIMENSIONS, _MOST_IF_SPARSE = 100, 32  # sparse data are wide, and their bases are dense
_NORMS = ("fro", "l1", "l21")
_LEAST_OWN = 0.85  # of the samples, that their own subspace must be the nearest to

_fit_all = compiled(fitting.fit_all, if_large)
_distances = compiled(projection.distances, if_large)
_denoise = compiled(
    projection.denoise,
    lambda bases, offsets, X, seen: if_large(bases, offsets, X, seen, entries=len(bases) * X.size),
)


class Subspaces(NamedTuple):
    """The result of `subspaces`.

    Attributes:
        bases: (k, m, width). Cluster c has the orthonormal basis `bases[c, :, :dimensions[c]]`,
            with its strongest direction first. The columns after it are zero.
        dimensions: (k,), as given or as estimated.
        offsets: (k, m), a point of each subspace: the cluster's mean if affine, and else zero.
    """

    bases: Array
    dimensions: Array
    offsets: Array

    def _run(self, stage: Any, X: Any, *more: Any, **static: Any) -> Array:
        features, dtype = self.bases.shape[1], self.bases.dtype
        if X.shape[0] != features:
            raise ValueError(f"X must have {features} rows, one a feature, got {X.shape}")
        return host.as_result(stage(self.bases, self.offsets, X.astype(dtype), *more, **static))

    def distances(self, X: ArrayLike) -> Array:
        """Return the Euclidean distance from each sample to each subspace, (k, n).

        Args:
            X: the samples as columns, (m, n), dense or sparse.
        """
        data = checks.sparse_matrix("X", X) if is_sparse(X) else checks.data(X, None)[0]
        return self._run(_distances, data)

    def denoise(
        self, X: ArrayLike, norm: str = "fro", *, observed: ArrayLike | None = None
    ) -> Array:
        """Return each sample moved to the nearest point of any subspace, (m, n).

        Args:
            X: the samples as columns, (m, n).
            norm: with "l1" the distance is a sum of absolute values, which ignores gross entries.
            observed: (m, n), false in the gaps. Only the other entries are then fitted.
        """
        entrywise = checks.choice("norm", norm, _NORMS) == "l1"
        X, seen = memory.make_dense(X, "denoising"), None
        if observed is None:
            data = checks.data(X, None)[0]
        else:
            data, seen, _ = gaps.check(X, observed, None)
        return self._run(_denoise, data, seen, entrywise=entrywise)


def _check_labels(labels: Any, k: Any, n: int) -> tuple[Any, int]:
    values = checks.as_array("labels", labels)
    if values.shape != (n,) or not jnp.issubdtype(values.dtype, jnp.integer):
        raise ValueError(
            f"labels must be {n} integers, one a sample, got {values.dtype} of shape {values.shape}"
        )
    if not checks.is_concrete(values):
        if k is None:
            raise ValueError("labels are traced: pass k, the number of clusters")
        return values.astype(jnp.int32), checks.count("k", k)
    values = np.asarray(values)
    count = max(int(values.max()), 0) + 1 if k is None else checks.count("k", k)
    if values.min() < -1 or not 0 <= values.max() < min(count, n):
        raise ValueError(
            f"labels must be from 0 to {min(count, n) - 1}, or -1 for a sample to leave out; "
            f"got {values.min()} to {values.max()}"
        )
    return values.astype(np.int32), count


def nearest_norm(norm: Any) -> str:
    """Return which of the three norms of `subspaces` is most like an error norm of the solver."""
    penalty = penalties._convert("norm", norm)
    return "l1" if penalty._is_entrywise else "l21" if penalty._is_columnwise else "fro"


def check_dimensions(dimensions: Any, k: int, m: int) -> np.ndarray:
    """Return one dimension for each cluster, with -1 for those that are to be estimated."""
    if dimensions is None:
        return np.full(k, -1, np.int32)
    listed = dimensions if np.ndim(dimensions) else [dimensions] * k
    given = [checks.count("dimensions", one, low=0) for one in listed]
    if len(given) != k or max(given) > m:
        raise ValueError(
            f"dimensions must be one number or {k}, none above the {m} features, got {dimensions}"
        )
    return np.array(given, np.int32)


def subspaces(
    X: ArrayLike,
    labels: ArrayLike,
    k: int | None = None,
    *,
    dimensions: Any = None,
    norm: str = "fro",
    affine: bool = False,
    observed: ArrayLike | None = None,
) -> Subspaces:
    """Fit a subspace to each cluster. The result carries no derivatives.

    Args:
        X: the data, (m, n), with samples as columns. It may be a SciPy sparse matrix.
        labels: (n,), each sample's cluster from 0 on, or -1 to leave it out.
        k: the number of clusters, needed only when the labels are traced. Static.
        dimensions: that of every subspace, or a list with one for each. By default they are
            estimated, up to 100, or 32 for sparse data. Static.
        norm: "fro" for least squares, "l1" to resist gross entries, or "l21" to resist
            outlying samples.
        affine: whether the subspaces need not pass through 0.
        observed: (m, n), false where X holds a fill and no observation. "l1" then fills again.

    Returns:
        `Subspaces`, which can also measure distances and remove errors. If they explain the labels
        badly, a `DataWarning` says so.

    Raises:
        ValueError: for bad input. Traced data that are bad give NaN and dimensions of -1.
        MemoryError: at once, when the work cannot fit.

    >>> import jax, jaxclar
    >>> X, labels = jaxclar.union_of_subspaces(jax.random.key(0), 2, dim=3, noise=0.05)
    >>> found = subspaces(X, labels)
    >>> found.dimensions.tolist(), bool((found.distances(X).argmin(axis=0) == labels).all())
    ([3, 3], True)
    """
    checks.choice("norm", norm, _NORMS)
    if norm != "fro" or affine:
        X = memory.make_dense(X, "affine=True" if affine else f"norm={norm!r}")
    data = checks.sparse_matrix("X", X) if is_sparse(X) else checks.matrix("X", X)
    (m, n), (members, count) = data.shape, _check_labels(labels, k, data.shape[1])
    if not is_sparse(X):
        checks.entries("X", data, members >= 0)
    seen = None if observed is None else gaps.check(data, observed, members >= 0)[1]
    given, size = check_dimensions(dimensions, count, m), gaps.largest_cluster(members)
    width = max(int(given.max()), 1)
    if dimensions is None:
        width = min(m, size, _MOST_IF_SPARSE if is_sparse(data) else _MOST_DIMENSIONS)
    entries = 4 * data.nnz + 8 * (m + n) * width if is_sparse(X) else 2 * m * n + 20 * m * size
    needed = (entries + 3 * count * m * width + 10 * width * min(n, 4096)) * data.dtype.itemsize
    memory.require(needed, f"the subspaces of {n:,} samples", "pass a subset of them")
    static = {"size": size, "norm": norm, "affine": bool(affine), "width": width}
    seen = seen if norm == "l1" else None
    bases, counts, offsets, share = _fit_all(data, seen, members, given, **static)
    if checks.is_concrete(share) and share < _LEAST_OWN:
        warn(
            f"only {float(share):.0%} of the samples are nearest to their own cluster's subspace, "
            "so subspaces describe these clusters badly, and the distances to them mean little"
        )
    used = max(int(np.max(counts)), 1) if checks.is_concrete(counts) else width
    return host.as_result(Subspaces(bases[:, :, :used], counts, offsets))
