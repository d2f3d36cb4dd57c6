"""The last stage: from labels to the subspaces themselves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxclar._base import checks, padding
from jaxclar._base.numerics import divide, epsilon, length, svd
from jaxclar._recovery import cleaning, dimension, projection
from jaxclar._runtime import host, memory
from jaxclar._runtime.compilation import compiled
from jaxclar._solver.proxes import error_norms
from jaxclar._status import failed

_MOST_DIMENSIONS = 100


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

    def _apply(self, stage: Callable[..., Array], X: ArrayLike, *static: Any) -> Array:
        data, features = checks.data(X, None)[0], self.bases.shape[1]
        if len(data) != features:
            raise ValueError(f"X must have {features} rows, one a feature, got {data.shape}")
        n, data = data.shape[1], data.astype(self.bases.dtype)
        if host.may_pad(self, data):
            data = padding.pad(data, (features, padding.rung(n, padding.COARSE.samples)))
        return padding.crop(stage(self.bases, self.offsets, data, *static), (n,))

    def distances(self, X: ArrayLike) -> Array:
        """(k, n): the Euclidean distance from each column of X, (m, n), to each subspace."""
        return self._apply(projection.distances, X)

    def denoise(self, X: ArrayLike, norm: str = "fro") -> Array:
        """(m, n): each column of X moved to the nearest point of any subspace.

        With `norm="l1"` the distance is a sum of absolute values, which ignores gross entries.
        """
        entrywise = checks.choice("norm", norm, error_norms.PROXES) == "l1"
        return self._apply(projection.denoise, X, entrywise)


@compiled("norm", "affine", "width", loops="short")
def _fit_one(
    X: Array, member: Array, m: Any, given: Array, norm: str, affine: bool, width: int
) -> Subspaces:
    """For the members among the columns of X, and its first m rows; the rest is zero.

    `given` is -1 where the dimension is to be found.
    """
    m, top = jnp.asarray(m, X.dtype), jnp.abs(X).max()
    X, faint = divide(X, top), jnp.zeros((), X.dtype)
    if norm != "fro":
        height = divide(length(X, axis=0).sum(), member.sum(dtype=X.dtype)) * affine
        lifted = jnp.vstack([X, jnp.where(member, height, 0)])
        if norm == "l1":
            lifted, faint = cleaning.without_gross_entries(lifted)
        X, member = lifted[:-1], cleaning.inliers(lifted)  # l1 also meets samples that strayed in
    X, n = jnp.where(member[None, :], X, 0), member.sum(dtype=X.dtype)
    offset = divide(X.sum(axis=1), n) * affine
    U, s, _ = svd(jnp.where(member[None, :], X - offset[:, None], 0))
    # Data in float64 have often been through float32, or through a file with as few digits.
    floor = max(16 * epsilon(X), 1e-6) * length(X)
    found = dimension.estimate(s, m, n - affine, floor, faint, 0 if affine else 1)
    count = jnp.minimum(jnp.where(given < 0, found, given), jnp.where(n > 0, width, 0))
    basis = jnp.where((jnp.arange(width) < count)[None, :], U[:, :width], 0)
    return Subspaces(basis, count, offset * top)


@compiled("size", "norm", "affine", "width")
def _fit_traced(
    X: Array, labels: Array, given: Any, size: int, norm: str, affine: bool, width: int
) -> Subspaces:
    """`size` bounds the members of one cluster."""
    X, status = checks.screen(lax.stop_gradient(X), labels >= 0)

    def fit(cluster: tuple[Array, Array]) -> Subspaces:
        (index,) = jnp.nonzero(labels == cluster[0], size=size, fill_value=-1)
        part = jnp.where((index >= 0)[None, :], X[:, index], 0)
        return _fit_one(part, index >= 0, len(X), cluster[1], norm, affine, width)

    bases, counts, offsets = lax.map(fit, (jnp.arange(len(given), dtype=labels.dtype), given))
    bad = failed(status)
    return Subspaces(
        jnp.where(bad, jnp.nan, bases), jnp.where(bad, -1, counts), jnp.where(bad, jnp.nan, offsets)
    )


def _fit_eagerly(
    X: np.ndarray,
    labels: np.ndarray,
    given: np.ndarray,
    size: int,
    norm: str,
    affine: bool,
    width: int,
) -> Subspaces:
    """One cluster at a time, so that the program depends on neither n nor k."""
    m, shape = len(X), padding.padded_shape((len(X), size), padding.MEDIUM)

    def fit(cluster: int) -> Subspaces:
        part = X[:, labels == cluster]
        member, room = (
            np.arange(shape[1]) < part.shape[1],
            min(*shape, max(width, _MOST_DIMENSIONS)),
        )
        found = _fit_one(
            padding.pad(part, shape), member, np.int32(m), given[cluster], norm, affine, room
        )
        return jax.device_get(host.wait(found))

    with host.one_blas_thread():
        bases, counts, offsets = map(np.stack, zip(*map(fit, range(len(given))), strict=True))
    return Subspaces(
        *jax.device_put((bases[:, :m, : max(counts.max(), 1)], counts, offsets[:, :m]))
    )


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


def check_dimensions(dimensions: Any, k: int, m: int) -> np.ndarray:
    """One for each cluster, with -1 for those that are to be estimated."""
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
) -> Subspaces:
    """Fit a subspace to each cluster. The result carries no derivatives.

    Args:
        X: the data, (m, n), with samples as columns.
        labels: (n,), each sample's cluster from 0 on, or -1 to leave it out.
        k: the number of clusters, needed only when the labels are traced. Static.
        dimensions: that of every subspace, or a list with one for each. By default each is
            estimated, up to 100. Static.
        norm: "fro" for least squares, "l1" to resist gross entries, or "l21" to resist
            outlying samples.
        affine: whether the subspaces need not pass through 0.

    Returns:
        `Subspaces`, which can also measure distances and remove errors.

    Raises:
        ValueError: for bad input. Traced data that are bad give NaN and dimensions of -1.
        MemoryError: at once, when the work cannot fit.

    >>> import jax, jaxclar
    >>> X, labels = jaxclar.union_of_subspaces(jax.random.key(0), 2, dim=3, noise=0.05)
    >>> found = subspaces(X, labels)
    >>> found.dimensions.tolist(), bool((found.distances(X).argmin(axis=0) == labels).all())
    ([3, 3], True)
    """
    data = checks.matrix("X", X)
    (m, n), (members, count) = data.shape, _check_labels(labels, k, data.shape[1])
    checks.entries("X", data, members >= 0)
    given, size = check_dimensions(dimensions, count, m), n
    if checks.is_concrete(members):
        size = int(np.bincount(members + 1)[1:].max())
    size = max(size, int(given.max()))
    width = min(m, size, _MOST_DIMENSIONS) if dimensions is None else max(int(given.max()), 1)
    needed = (2 * m * n + 20 * m * size + 2 * count * m * width) * data.dtype.itemsize
    memory.require(needed, f"the subspaces of {n:,} samples", "pass a subset of them")
    static = size, checks.choice("norm", norm, error_norms.PROXES), bool(affine), width
    if host.may_pad(data, members):
        return _fit_eagerly(np.asarray(data), members, given, *static)
    return _fit_traced(data, members, given, *static)
