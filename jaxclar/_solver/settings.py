"""The checks on the solver's settings."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxclar._solver.general import minimise
from jaxclar._solver.model import Model, check_model
from jaxclar._solver.solution import Numbers, Options
from jaxclar._validation import checks

_PAPERS_ITERATIONS, _PAPERS_TOL = 100, 1e-5


def _ranges(model: Model) -> tuple[checks.Range, ...]:
    mu0 = model.rank._mu_range if model.rank else checks.POSITIVE
    return checks.POSITIVE, mu0, checks.GROWTH, checks.NON_NEGATIVE


def check_settings(
    X: Any,
    *,
    lam: Any,
    mu0: Any,
    gamma: Any,
    tol: Any,
    unit: Any,
    norm: Any,
    rank: Any,
    on_z: Any,
    max_iter: Any,
    exact: Any,
) -> tuple[Numbers, Options]:
    """Check the solver's settings, for data like X."""
    model = check_model(norm, rank, on_z).for_data(X.shape, X.dtype)
    if tol is None:
        tol = minimise.TOL if exact else _PAPERS_TOL
    if max_iter is None:
        max_iter = minimise.MAX_ITER if exact else _PAPERS_ITERATIONS
    named = zip(Numbers._fields, (lam, mu0, gamma, tol), _ranges(model), strict=False)
    lam, mu0, gamma, tol = (checks.number(*entry, X.dtype) for entry in named)
    unit = None if unit is None else checks.number("unit", unit, checks.POSITIVE, X.dtype)
    options = Options(checks.count("max_iter", max_iter), exact=bool(exact))
    return Numbers(lam, mu0, gamma, tol, model, unit), options


def screen_numbers(numbers: Numbers) -> tuple[Numbers, Array]:
    """Check traced numbers. It returns them, and whether all are in range.

    One that is out of range is replaced by a valid one. Under `vmap` a NaN would fail the prox's
    test, and so force an SVD on the whole batch.
    """
    model = numbers.model
    sound = [allowed.holds(a) for allowed, a in zip(_ranges(model), numbers, strict=False)]
    lam, mu0, gamma, tol = (jnp.where(ok, a, 2) for ok, a in zip(sound, numbers[:4], strict=True))
    sound += [term._is_sound() for term in (model.norm, *model.copies)]
    divisors = model.norm.weight, model.rank and model.rank.weight, numbers.unit
    sound += [checks.POSITIVE.holds(one) for one in divisors if one is not None]
    return numbers._replace(lam=lam, mu0=mu0, gamma=gamma, tol=tol), jnp.stack(sound).all()
