"""Mend the fill of a sample that was filled inside the wrong cluster."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxclar._gaps.filling import Fill
from jaxclar._subspaces import fitting, projection

_MOST_DIMENSIONS = 32
_CLEARLY = 10  # times the mean square


def mend(
    filled: Fill, observed: Array, labels: Array, *, max_k: int, size: int, affine: bool
) -> Fill:
    """Take a sample's gaps from the subspace that fits its observed entries best.

    That is done only if it agrees with those entries clearly better than with the fill.
    """
    X, used = filled.X, observed.any(axis=0)
    width, estimated = min(len(X), size, _MOST_DIMENSIONS), jnp.full(max_k, -1, jnp.int32)
    fit = functools.partial(fitting.fit_all, size=size, norm="fro", affine=affine, width=width)
    bases, _, offsets, _ = fit(X, None, jnp.where(used, labels, -1), estimated)
    fitted = projection.denoise(bases, offsets, X, observed, entrywise=False)
    gaps = ~observed & observed.any(axis=1, keepdims=True) & used[None, :]
    in_gaps, elsewhere = (jnp.mean((fitted - X) ** 2, 0, where=part) for part in (gaps, observed))
    is_stray = in_gaps > _CLEARLY * elsewhere
    return filled._replace(X=jnp.where(gaps & is_stray[None, :], fitted, X))
