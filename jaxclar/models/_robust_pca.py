"""A matrix as the sum of one of low rank and a sparse one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxclar import Minimum, minimise
from jaxclar.penalties import Objective, Penalty, l1, nuclear


class RobustPCA(NamedTuple):
    """The result of `robust_pca`.

    Attributes:
        L: (m, n), the part of low rank.
        S: (m, n), X - L, which holds the gross errors.
        converged: as in `Minimum`.
        minimum: all that `minimise` returned, for X / unit.
    """

    L: Array
    S: Array
    converged: Array
    minimum: Minimum


def robust_pca(
    X: ArrayLike, rank: Penalty = nuclear, *, lam: Any = None, unit: Any = None, **solver: Any
) -> RobustPCA:
    """Robust PCA (Candès et al., 2011): minimise rank(L) + lam l1(X - L), for X / unit.

    Args:
        X: the data, (m, n).
        rank: a rank surrogate. Any other than `nuclear` starts from the minimum with that.
        lam: the weight of the errors; 1 / sqrt(max(m, n)) by default.
        unit: the size of singular value that is 1 to the surrogate; by default the root mean
            square of those of X. The nuclear norm gives the same L for any unit.
        **solver: `tol`, `max_iter` and `history`, as in `minimise`.

    Returns:
        A `RobustPCA`.

    Raises:
        ValueError: if X is no finite matrix, or a weight is negative.

    >>> X = jnp.ones((20, 20)).at[3, 4].set(9.0)
    >>> found = robust_pca(X)
    >>> round(float(found.L[3, 4]), 1), round(float(found.S[3, 4]), 1)
    (1.0, 8.0)
    """
    X = 1.0 * jnp.asarray(X)
    if X.ndim != 2 or not isinstance(rank, Penalty):
        raise ValueError(
            f"X must be a matrix, and rank a penalty; got shape {X.shape} and {rank!r}"
        )
    unit = jnp.where(X.any(), jnp.linalg.norm(X), 1) / min(X.shape) ** 0.5 if unit is None else unit
    args = dict(X=X / unit, lam=max(X.shape) ** -0.5 if lam is None else lam)

    def objective(L: Array, X: Array, lam: Array, rank: Penalty) -> Objective:
        return rank(L) + lam * l1(X - L)

    sol = minimise(objective, dict(L=jnp.zeros_like(X)), args | dict(rank=nuclear), **solver)
    if rank != nuclear:
        sol = minimise(objective, sol.variables, args | dict(rank=rank), **solver)
    L = unit * sol.variables["L"]
    return RobustPCA(L, X - L, sol.converged, sol)
