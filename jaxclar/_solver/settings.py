"""The checks on the solver's settings."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxclar._solver.model import Model, check_model
from jaxclar._solver.penalty import is_plain
from jaxclar._solver.solution import Numbers
from jaxclar._validation import checks


def _ranges(model: Model) -> tuple[checks.Range, ...]:
    mu0 = checks.LOGDET_MU if is_plain(model.rank, "logdet") else checks.POSITIVE
    return checks.POSITIVE, mu0, checks.GROWTH, checks.NON_NEGATIVE


def check_numbers(X: Any, numbers: tuple[Any, ...], norm: Any, rank: Any, on_z: Any) -> Numbers:
    """Check lam, mu0, gamma and tol, in that order, and the penalties, for data like X."""
    model = check_model(norm, rank, on_z, X.shape, X.dtype)
    named = zip(Numbers._fields, numbers, _ranges(model), strict=False)
    lam, mu0, gamma, tol = (checks.number(*entry, X.dtype) for entry in named)
    return Numbers(lam, mu0, gamma, tol, model)


def screen_numbers(numbers: Numbers) -> tuple[Numbers, Array]:
    """Check traced numbers. It returns them, and whether all are in range.

    One that is out of range is replaced by a valid one. Under `vmap` a NaN would fail the prox's
    test, and so force an SVD on the whole batch.
    """
    model = numbers.model
    sound = [allowed.holds(a) for allowed, a in zip(_ranges(model), numbers, strict=False)]
    lam, mu0, gamma, tol = (jnp.where(ok, a, 2) for ok, a in zip(sound, numbers[:4], strict=True))
    for term in (model.norm, *model.copies):
        is_scale = term._definition.name not in (None, "graph")
        positive = [term.weight] * (term.weight is not None) + [*term.parameters] * is_scale
        sound += map(checks.POSITIVE.holds, positive)
    return Numbers(lam, mu0, gamma, tol, model), jnp.stack(sound).all()
