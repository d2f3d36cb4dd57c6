"""The checks on the solver's settings."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxclar._solver.diagonal import SURROGATES
from jaxclar._solver.proxes.error_norms import NORMS
from jaxclar._solver.solution import Numbers, Options
from jaxclar._validation import checks


def _ranges(options: Options) -> tuple[checks.Range, ...]:
    mu0 = checks.LOGDET_MU if options.rank == "logdet" else checks.POSITIVE
    return checks.POSITIVE, mu0, checks.GROWTH, checks.NON_NEGATIVE


def check_settings(
    dtype: Any, numbers: tuple[Any, ...], norm: Any, rank: Any, max_iter: Any, history: bool = False
) -> tuple[Numbers, Options]:
    """Check lam, mu0, gamma and tol, in that order, and the static settings."""
    own = ", or a function prox(A, mu)"
    options = Options(
        norm if callable(norm) else checks.choice("norm", norm, NORMS, own),
        rank if callable(rank) else checks.choice("rank", rank, SURROGATES, own),
        checks.count("max_iter", max_iter),
        bool(history),
    )
    named = zip(Numbers._fields, numbers, _ranges(options), strict=True)
    return Numbers(*(checks.number(*entry, dtype) for entry in named)), options


def screen_numbers(numbers: Numbers, options: Options) -> tuple[Numbers, Array]:
    """`check_settings` for traced numbers. It returns them, and whether all are in range.

    One that is out of range is replaced by a valid one. Under `vmap` a NaN would fail the prox's
    test, and so force an SVD on the whole batch.
    """
    sound = [allowed.holds(a) for allowed, a in zip(_ranges(options), numbers, strict=True)]
    safe = (jnp.where(ok, a, 2) for ok, a in zip(sound, numbers, strict=True))
    return Numbers(*safe), jnp.stack(sound).all()
