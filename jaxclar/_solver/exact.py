"""`exact=True`: the model of `solve`, stated as an objective for `minimise`."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxclar._penalties.base import Objective
from jaxclar._solver.general.minimise import minimise
from jaxclar._solver.solution import History, Numbers, Options, Residuals, Solution
from jaxclar._status import Status, failed, first_status


def _residuals(found: Any) -> Residuals:
    """E is X - XZ itself, so the constraint on the data holds exactly."""
    return Residuals(0 * found.primal, found.primal, found.dual, jnp.maximum(*found))


def solve_exactly(
    options: Options, X: Array, mask: Array, numbers: Numbers, status: Array, start: Array
) -> Solution:
    """Solve a screened problem to its minimum."""
    norm, rank, on_z = numbers.model
    terms = [*([rank] if rank else []), *(term._among(mask) for term in on_z)]

    def objective(Z: Array) -> Objective:
        return Objective(tuple((term, Z) for term in terms)) + Objective(
            ((numbers.lam * norm, X - X @ Z),)
        )

    settings: Any = dict(tol=numbers.tol, max_iter=options.max_iter, history=options.history)
    found = minimise(objective, dict(Z=start), **settings)
    status = first_status((failed(status), status), default=found.status)
    Z = jnp.where(failed(status), jnp.nan, found.variables["Z"] * jnp.outer(mask, mask))
    return Solution(
        Z=Z,
        E=X - X @ Z,
        n_iter=found.n_iter,
        converged=status == int(Status.CONVERGED),
        status=status,
        residuals=_residuals(found.residuals),
        history=found.history
        and History(found.history.objective, _residuals(found.history.residuals)),
        spectrum=None,
    )
