"""What goes into the solver, and what comes out."""

from typing import Any, NamedTuple

from jax import Array

from jaxclar._arrays.factors import Spectrum
from jaxclar._solver.model import Model

FAST_TOL = 7e-3  # with float32, the fast setting


class Numbers(NamedTuple):
    """The traced settings: changing one compiles nothing."""

    lam: Array
    mu0: Array
    gamma: Array
    tol: Array
    model: Model  # of which only the kinds and the functions of the penalties are static
    unit: Array | None = None  # of the data; None to take it from them


class Options(NamedTuple):
    """The static settings: each fixes a shape or a code path."""

    max_iter: int
    history: bool = False
    differentiable: bool = False
    exact: bool = False


class Residuals(NamedTuple):
    """How far an iterate is from a stationary point. All are relative Frobenius norms."""

    data: Array  # |X - XZ - E| / |X|
    split: Array  # |Z - J| / |Z|, over all the copies J
    stationarity: Array  # |Y1 + X'Y2| / (|Y1| + |X'Y2|); the conditions on J and E always hold
    change: Array  # |Z - Z_previous| / |Z_previous|, which the stopping rule tests


class History(NamedTuple):
    """One entry an iteration, `max_iter` in all, with NaN after the last one that ran."""

    objective: Array  # NaN with a plain prox, whose penalty the solver does not know
    residuals: Residuals


class Solution(NamedTuple):
    """The result of `solve`. Only Z and E carry derivatives.

    Attributes:
        Z: (n, n), the representation; NaN after a failure.
        E: (m, n), the error. Under a kernel it is (n, n), in the kernel's eigenvectors, so only
            the products of its columns have a meaning.
        n_iter: how many iterations ran.
        converged: whether Z stopped moving and the constraints hold. With `exact=True`, whether
            the conditions for a minimum hold.
        status: a `Status` value.
        residuals: four relative norms of the last iterate: `data` for X - XZ - E, `split` for
            Z - J, `stationarity` for Y1 + X'Y2, and `change` for the last move of Z.
        history: if it was asked for, `objective` and `residuals` with `max_iter` entries each,
            which are NaN after the last iteration. Else None.
        spectrum: with the Frobenius norm, Z as a thin factor for `affinity` to use. Else None.
    """

    Z: Array
    E: Array
    n_iter: Array
    converged: Array
    status: Array
    residuals: Residuals
    history: History | None
    spectrum: Spectrum | None


def _replace(self: Solution, **changes: Any) -> Solution:
    """Return a copy with other fields. A new Z goes without the factor of the old one."""
    outdated: dict[str, Any] = {"spectrum": None} if "Z" in changes else {}
    return Solution(**self._asdict() | outdated | changes)


Solution._replace = _replace  # type: ignore[method-assign, assignment]  # The class body may not.
