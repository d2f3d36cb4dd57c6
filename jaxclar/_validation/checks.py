"""Input checks. A concrete value raises at once; a traced one is left for `screen`."""

import contextlib
import math
import numbers
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclar._arrays.columns import is_sparse
from jaxclar._status import Status, failed, first_status


class Range(NamedTuple):
    """The finite numbers above `low` (or from it on, if `closed`), up to `high`."""

    low: float
    closed: bool = False
    high: float = math.inf
    reason: str = ""

    def holds(self, value: Any) -> Any:
        above = value >= self.low if self.closed else value > self.low
        return above & (value <= self.high) & (value < math.inf)

    def __str__(self) -> str:
        upper = f" and at most {self.high:g}" if self.high < math.inf else ""
        return f"{'at least' if self.closed else 'greater than'} {self.low:g}{upper}{self.reason}"


GAPS = "to have gaps filled, pass `observed` to cluster, or use jaxclar.complete"

POSITIVE = Range(0)
NON_NEGATIVE = Range(0, closed=True)
GROWTH = Range(1)
LOGDET_MU = Range(0.25, reason=" (below that the LogDet prox can have several minimisers)")


def is_concrete(value: Any) -> bool:
    """Return whether this process can read the value now."""
    if isinstance(value, jax.core.Tracer):
        return False
    return not isinstance(value, jax.Array) or value.is_fully_addressable


def is_on_host(value: Any) -> bool:
    """Return whether NumPy can read the value without fetching it from an accelerator."""
    if not is_concrete(value):
        return False
    return not isinstance(value, jax.Array) or next(iter(value.devices())).platform == "cpu"


def library(*arrays: Any) -> Any:
    """Return NumPy for arrays on the host, so nothing compiles, and else JAX, so nothing moves."""
    return np if all(map(is_on_host, arrays)) else jnp


def refuse_jax_sparse(name: str, value: Any) -> None:
    """Refuse JAX's sparse matrices, which NumPy would take apart entry by entry."""
    if hasattr(value, "nse"):
        remedy = f"pass SciPy's, or {name}.todense()"
        raise ValueError(f"{name} is one of JAX's sparse matrices; {remedy}")


def as_array(name: str, value: Any) -> Any:
    """Return a JAX array as it is, and anything else as a NumPy array."""
    if isinstance(value, jax.Array):
        return value
    refuse_jax_sparse(name, value)
    if is_sparse(value):
        raise ValueError(f"{name} is sparse; pass {name}.toarray()")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; " + (GAPS if name == "X" else "fill them"))
    try:
        if hasattr(value, "columns") and np.asarray(value[:1]).dtype == object:
            with contextlib.suppress(TypeError, ValueError):  # pandas' nullable numbers
                return value.to_numpy(float, na_value=np.nan)
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None


def working_dtype(dtype: Any) -> np.dtype:
    """Return the precision in which data of this type are processed."""
    if jnp.issubdtype(dtype, jnp.floating) and np.dtype(dtype).itemsize <= 4:
        return np.dtype(np.float32)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def matrix(name: str, value: Any) -> Any:
    """Return a non-empty real matrix, cast to float32 or float64."""
    A = as_array(name, value)
    if jnp.issubdtype(A.dtype, jnp.complexfloating):
        raise ValueError(f"{name} is complex; only real matrices are supported")
    if not (jnp.issubdtype(A.dtype, jnp.number) or A.dtype == bool):
        raise ValueError(f"{name} must hold numbers, got dtype {A.dtype}")
    if A.ndim != 2:
        raise ValueError(f"{name} must be a 2-D matrix, got shape {A.shape}")
    if A.size == 0:
        raise ValueError(f"{name} is empty: its shape is {A.shape}")
    dtype = working_dtype(A.dtype)
    with np.errstate(over="ignore"):  # `entries` names what overflowed
        return A if A.dtype == dtype else A.astype(dtype)


def stacked_views(value: Any) -> tuple[Any, tuple[int, ...]]:
    """Return a list of views as one matrix, and the rows at which all but the first start.

    Anything else is one view, and is returned as it is.
    """
    if not (isinstance(value, (list, tuple)) and value and getattr(value[0], "ndim", 0) == 2):
        return value, ()
    views = [matrix(f"view {i}", one) for i, one in enumerate(value)]
    if len({one.shape[1] for one in views}) > 1:
        shapes = [one.shape for one in views]
        raise ValueError(f"every view must have a column for each sample, got the shapes {shapes}")
    return library(*views).vstack(views), tuple(
        np.cumsum([len(one) for one in views[:-1]]).tolist()
    )


def square(name: str, value: Any) -> Any:
    """Return a `matrix` with one row and one column a sample."""
    A = matrix(name, value)
    if A.shape[0] != A.shape[1]:
        raise ValueError(f"{name} must be square, got shape {A.shape}")
    return A


def _largest_allowed(A: Any) -> float:
    """Return the size below which sums of squares stay finite, with room for the multipliers."""
    return math.sqrt(float(jnp.finfo(A.dtype).max) / A.size) / 16


def entries(name: str, A: Any, used: Any = None, remedy: str = "entries must be finite") -> None:
    """Refuse NaN, Inf and entries too large to square, wherever `used` is true."""
    if not (is_concrete(A) and is_concrete(used)):
        return
    values, limit = library(A).asarray(A), _largest_allowed(A)
    if -limit <= values.min() and values.max() <= limit:
        return
    values = np.asarray(values)
    bad = ~(np.abs(values) <= limit) & (True if used is None else np.asarray(used))
    if bad.any():
        i, j = np.unravel_index(bad.argmax(), bad.shape)
        entry = values[i, j]
        if np.isfinite(entry):
            cause = f"{entry:.3g}, too large to square in {A.dtype}; rescale {name}"
        else:
            cause = f"{'NaN' if np.isnan(entry) else 'Inf'} in {A.dtype}; {remedy}"
        raise ValueError(f"{name}[{i}, {j}] is {cause}")


def is_marked(values: np.ndarray, marker: float) -> np.ndarray:
    """Return which entries hold the marker of a gap, also if either has been through float32."""
    if marker != marker:
        return np.isnan(values)
    with np.errstate(over="ignore"):
        rounded = float(np.float32(marker))
        return (values == marker) | (values == (rounded if math.isfinite(rounded) else marker))


def sample_mask(value: Any, n: int) -> Any:
    """Return a boolean vector that is true for real samples and false for padding."""
    if value is None:
        return np.ones(n, bool)
    mask = as_array("mask", value)
    if mask.shape != (n,):
        raise ValueError(f"mask must have shape ({n},), one entry a sample, got {mask.shape}")
    if is_concrete(mask):
        mask = np.asarray(mask)
        if not np.isin(mask, (0, 1)).all():
            raise ValueError("mask must be boolean: true for a sample, false for padding")
        if not mask.any():
            raise ValueError("mask is false everywhere, so the problem is empty")
    return mask.astype(bool)


def sparse_matrix(name: str, value: Any) -> Any:
    """Check a sparse matrix and its entries. Return it by columns, with no entry twice."""
    if value.ndim != 2 or 0 in value.shape or value.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be a real matrix, got {value.dtype} of shape {value.shape}")
    with np.errstate(over="ignore"):
        A = value.tocsc().astype(working_dtype(value.dtype), copy=True)
    A.sum_duplicates()
    A.eliminate_zeros()
    limit = math.sqrt(float(np.finfo(A.dtype).max) / max(A.nnz, 1)) / 16
    if (is_bad := ~(np.abs(A.data) <= limit)).any():
        at = is_bad.argmax()
        place = f"{name}[{A.indices[at]}, {np.searchsorted(A.indptr, at, 'right') - 1}]"
        entry = "NaN" if np.isnan(A.data[at]) else "Inf" if np.isinf(A.data[at]) else "too large"
        raise ValueError(f"{place} is {entry} in {A.dtype}; sparse data must be finite")
    return A


def data(X: Any, mask: Any) -> tuple[Any, Any]:
    """Return the data matrix and its mask. Padded columns may hold anything."""
    X = matrix("X", X)
    mask = sample_mask(mask, X.shape[1])
    entries("X", X, mask, f"entries must be finite, so {GAPS}")
    return X, mask


def number(name: str, value: Any, allowed: Range, dtype: Any) -> Any:
    """Return a scalar in the data's precision, so that its Python type compiles nothing."""
    scalar = as_array(name, value)
    real = jnp.issubdtype(scalar.dtype, jnp.floating) or jnp.issubdtype(scalar.dtype, jnp.integer)
    if scalar.shape != () or not real:
        raise ValueError(f"{name} must be one real number, got {value!r}")
    if not is_concrete(scalar):
        return jnp.asarray(scalar, dtype)
    with np.errstate(over="ignore"):
        scalar = np.asarray(scalar).astype(dtype)
    if not allowed.holds(scalar):
        raise ValueError(f"{name} must be finite and {allowed} in {scalar.dtype}, got {value}")
    return scalar


def count(name: str, value: Any, low: int = 1) -> int:
    """Return a whole number that fixes a shape, and so cannot be traced."""
    if not is_concrete(value):
        raise ValueError(f"{name} fixes a shape, so it must be static under jit and vmap")
    if isinstance(value, (np.ndarray, jax.Array)) and value.shape == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < low:
        raise ValueError(f"{name} must be an integer of at least {low}, got {value!r}")
    return int(value)


def sample_count(mask: Any) -> int:
    """Return how many samples are real; under a traced mask, how many may be."""
    return int(np.sum(np.asarray(mask))) if is_concrete(mask) else mask.size


def cluster_count(k: Any, max_k: Any, mask: Any) -> tuple[Any, int]:
    """Return the number of clusters, which may be traced, and a static bound on it."""
    if not is_concrete(k):
        if max_k is None:
            raise ValueError("k is traced: make it static, or pass max_k, a static bound on it")
        return jnp.asarray(k, jnp.int32), min(count("max_k", max_k), mask.size)
    k = count("k", k)
    n = sample_count(mask)
    if k > n:
        raise ValueError(f"k must be from 1 to the number of samples n = {n}, got {k}")
    return np.int32(k), k


def random_key(key: Any) -> Any:
    """Return a JAX key; None stands for `jax.random.key(0)`."""
    if key is None:
        return jax.random.key(0)
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    raise ValueError(f"key must be one JAX key, such as jax.random.key(0), got {key!r}")


def choice(name: str, value: Any, options: Collection[str], also: str = "") -> str:
    """Return one of a few names."""
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {listed}{also}, got {value!r}")
    return value


def one_each(name: str, values: Any, count: int) -> list[Any]:
    """Return a list with one value a problem."""
    if len(values) != count:
        raise ValueError(f"{name} has {len(values)} entries, but there are {count} problems")
    return list(values)


def screen(X: Array, mask: Array, arguments_ok: Array | bool = True) -> tuple[Array, Array]:
    """Check traced values. Return X made safe for LAPACK, and a status.

    Padding becomes zero, and so does all of X if anything is wrong. The status is `MAX_ITER`
    for a sound problem: not yet converged.
    """
    X = jnp.where(mask[None, :], X, 0)
    sound = (jnp.abs(X) <= _largest_allowed(X)).all() & mask.any()
    status = first_status(
        (~sound, Status.INVALID_DATA),
        (jnp.logical_not(arguments_ok), Status.INVALID_ARGUMENT),
        default=Status.MAX_ITER,
    )
    return jnp.where(failed(status), 0, X), status
