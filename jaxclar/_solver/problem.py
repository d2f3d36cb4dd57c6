"""From the caller's settings to the proxes and the objective of a dense run."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxclar._arrays.numerics import epsilon, svd
from jaxclar._solver.alm import Problem, State
from jaxclar._solver.diagonal import SURROGATES
from jaxclar._solver.forms import Form
from jaxclar._solver.proxes.error_norms import NORMS
from jaxclar._solver.proxes.logdet import exact_prox
from jaxclar._solver.proxes.nuclear import prox_nuclear
from jaxclar._solver.proxes.polynomial import polynomial_prox
from jaxclar._solver.solution import Numbers, Options

_LARGE = 5e8
_POLYNOMIAL = functools.partial(polynomial_prox, None)


def is_small(n: int) -> bool:
    """Whether an SVD an iteration costs less, for n samples, than compiling the shortcuts."""
    return n <= 64


def is_large(X: Array) -> bool:
    """Whether to spare X a few products at the start, for a tenth of a second more to compile."""
    m, n = X.shape
    return m * n * n >= _LARGE


def worth_float32(X: Array, options: Options) -> bool:
    """Whether narrower products save a float64 problem more time than they take to compile."""
    m, n = X.shape
    return X.dtype == jnp.float64 and n * n * (n + m * (options.norm == "l1")) > 2e7


def accuracy(tol: Array) -> Array:
    """The relative error that a shortcut may add to an iterate: far below the stopping rule.

    It is 1e-8 at the paper's tolerance, and 1e-4 at the fast setting.
    """
    return jnp.clip(lax.stop_gradient(tol) ** 1.6, 16 * epsilon(tol), 1e-4)


def make_problem(data: Form, numbers: Numbers, options: Options, exact: bool) -> Problem:
    """Look up the proxes. `Partial` makes them pytrees, so a problem can pass through `jit`."""
    norm, rank = options.norm, options.rank
    if callable(rank):
        rank_prox = Partial(rank)
    elif rank == "nuclear":
        rank_prox = Partial(prox_nuclear)
    else:
        rank_prox = Partial(exact_prox) if exact else Partial(_POLYNOMIAL, accuracy(numbers.tol))
    error_prox = Partial(norm if callable(norm) else NORMS[norm].prox)
    return Problem(data, numbers.lam, numbers.gamma, error_prox, rank_prox)


def objective(lam: Array, options: Options) -> Callable[[State], Array]:
    """The objective as a function of the state; NaN where a prox is the user's own."""

    def value(state: State) -> Array:
        if callable(options.norm) or callable(options.rank):
            return jnp.full_like(lam, jnp.nan)
        surrogate = SURROGATES[options.rank][1](svd(state.Z)[1]).sum()
        return surrogate + lam * NORMS[options.norm].value(state.E)

    return value
