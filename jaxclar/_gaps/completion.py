"""`complete`, and the fill that `cluster` makes of data with gaps."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxclar._arrays import loops
from jaxclar._gaps import filling, strays
from jaxclar._gaps.filling import MAX_ITER, TOL, Fill
from jaxclar._runtime import host, memory, padding
from jaxclar._runtime.compilation import compiled
from jaxclar._status import Status
from jaxclar._validation import checks, gaps
from jaxclar._validation.warning import warn

_fill, _fill_by_cluster = compiled(filling.fill), compiled(filling.fill_by_cluster)
_mend_strays = compiled(strays.mend)


class Completion(NamedTuple):
    """The result of `complete`.

    Attributes:
        X: (m, n), the observed entries as they were, and the gaps filled; NaN after a failure.
        converged: whether the filled entries stopped moving.
        n_iter: how many rounds ran.
        status: a `Status` value.
        error: that of the fill on observed entries that were held out, over that of the features'
            means; NaN if too few could be spared.
    """

    X: Array
    converged: Array
    n_iter: Array
    status: Array
    error: Array


def _padded(stage: Callable[..., Fill], **arguments: Any) -> Fill:
    """Run a stage on the data X, or on an earlier fill of them."""
    padded = {"observed": "mn", "X": "mn", "first.X": "mn", "filled.X": "mn", "labels": "n"}
    return padding.call(stage, padding.SPECTRAL, padded, {"X": "mn"}, **arguments)


def _checked_fill(X: Any, observed: Any, tol: Any, max_iter: int, affine: bool) -> Fill:
    m, n = X.shape
    needed = 16 * (m * n + min(m, n) ** 2 // 2) * jnp.dtype(X.dtype).itemsize
    remedy = "fit a subset, and predict the rest in parts"
    memory.require(needed, f"filling the gaps in {n:,} samples", remedy)
    tol = checks.number("tol", tol, checks.NON_NEGATIVE, X.dtype)
    static: dict[str, Any] = {"max_iter": max_iter, "affine": affine}
    return _padded(_fill, X=X, observed=observed, tol=tol, **static)


def complete(
    X: ArrayLike,
    observed: ArrayLike | None = None,
    *,
    max_iter: int = MAX_ITER,
    tol: ArrayLike = TOL,
    affine: bool = False,
) -> Completion:
    """Fill the gaps in X so that its rank is as low as can be, as LogDet measures it.

    It minimises logdet(X X' + eps I) over the missing entries, with the samples scaled to one
    size. eps falls to the level of the noise by itself, so there is nothing to tune. The result
    has derivatives in the observed entries: those of the rounds that ran.

    Args:
        X: the data, (m, n), with samples as columns. What stands in a gap is never read.
        observed: (m, n), false in the gaps. By default the gaps are the entries that are NaN, or
            masked in a masked array. A sample or feature that is all gaps is filled with zeros.
        max_iter: the most rounds to run. Static.
        tol: stop when a round moves the filled entries by less than this share of the noise.
        affine: whether to take the features' means out first, so that a shift changes nothing.

    Returns:
        A `Completion`. A fill that is little better than the means also raises a `DataWarning`.

    Raises:
        ValueError: if an observed entry is not finite, or nothing is observed. Traced input cannot
            raise, so `status` reports it instead.
        MemoryError: at once, when the work cannot fit.

    >>> X = jnp.outer(jnp.arange(1.0, 7), jnp.arange(1.0, 9))
    >>> found = complete(X.at[1, 2].set(jnp.nan))
    >>> round(float(found.X[1, 2]), 2), bool(found.converged)
    (6.0, True)
    """
    data, seen, used = gaps.check(X, gaps.UNMARKED if observed is None else observed, None)
    gaps.review(seen, used)
    found = _checked_fill(data, seen, tol, checks.count("max_iter", max_iter), bool(affine))
    converged = found.status == int(Status.CONVERGED)
    if checks.is_concrete(converged) and converged:
        gaps.review_fill(found.error)
    return Completion(found.X, converged, found.n_iter, found.status, found.error)


def fill_gaps(X: Any, observed: Any, mask: Any, affine: bool = False, where: str = "") -> Fill:
    """Return the fill that comes before clustering, for checked arguments."""
    gaps.review(observed, mask, where)
    found = _checked_fill(X, observed, TOL, MAX_ITER, affine)
    if checks.is_concrete(found.status) and found.status != int(Status.CONVERGED):
        warn(f"{where}the filled entries were still moving after {found.n_iter} rounds")
    return found


def refill(
    first: Fill, observed: Any, labels: Any, max_k: int, affine: bool, where: str = ""
) -> Fill:
    """Fill again inside each cluster, unless the first fill has a low rank already."""

    def by_cluster() -> Fill:
        size = gaps.largest_cluster(labels)
        size = padding.round_up(size, padding.MEDIUM.samples) if host.is_eager(labels) else size
        given = {"observed": observed, "labels": labels, "affine": affine}
        run: Any = functools.partial(_padded, max_k=max_k, size=size, **given)
        again = run(_fill_by_cluster, first=first)
        is_worse = host.fetch(again.error) < host.fetch(first.error) / 2  # so labels may be wrong
        mend = functools.partial(run, _mend_strays, filled=again)
        return loops.replace_if(is_worse, mend, again)

    found = loops.replace_if(~host.fetch(first.is_low_rank), by_cluster, first)
    gaps.review_fill(found.error, where)
    return found
