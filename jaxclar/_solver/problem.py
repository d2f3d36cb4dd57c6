"""From the caller's settings to the proxes and the objective of a dense run."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxclar._arrays import loops
from jaxclar._arrays.numerics import epsilon
from jaxclar._penalties.base import Leeway, Penalty, Prox, weighted_prox
from jaxclar._solver.alm import Problem, State
from jaxclar._solver.forms import Form
from jaxclar._solver.model import Model
from jaxclar._solver.solution import Numbers

_LARGE = 5e8


def is_small(n: int) -> bool:
    """Return whether an SVD an iteration costs less, for n samples, than compiling shortcuts."""
    return n <= 64


def is_large(X: Array) -> bool:
    """Return whether sparing X a few products at the start is worth compiling them."""
    m, n = X.shape
    return m * n * n >= _LARGE


def worth_float32(X: Array, model: Model) -> bool:
    """Return whether narrower products save float64 data more time than they take to compile."""
    m, n = X.shape
    return X.dtype == jnp.float64 and n * n * (n + m * model.norm._is_entrywise) > 2e7


def float32_will_do(tol: Array, gain: Array | float = 1.0) -> Array:
    """Return whether float32's rounding, times its gain, moves Z by under a tenth of `tol`."""
    return float(jnp.finfo(jnp.float32).eps) * gain < tol / 10


def accuracy(tol: Array) -> Array:
    """Return the relative error that a shortcut may add to an iterate: far below the stopping rule.

    It is 1e-8 at the paper's tolerance, and 1e-4 at the fast setting.
    """
    return jnp.clip(lax.stop_gradient(tol) ** 1.6, 16 * epsilon(tol), 1e-4)


def _prox(term: Penalty, allowed: Array | None, A: Array, mu: Array) -> Array:
    return term._prox(A, mu, Leeway(allowed))


def _prox_at_any_weight(term: Penalty, allowed: Array | None, A: Array, mu: Array) -> Array:
    return weighted_prox(term, A, mu, Leeway(allowed))


def _on_each_copy(proxes: tuple[Prox, ...], A: Array, mu: Array) -> Array:
    return jnp.stack([prox(one, mu) for prox, one in zip(proxes, A, strict=True)])


def _with_float32_products(rank: Penalty, tol: Array, A: Array, mu: Array) -> Array:
    """Return a polynomial prox, with its correction in float32 where that will do."""

    def with_products_in(dtype: type | None) -> Array:
        return A - rank._removed(A, mu, Leeway(accuracy(tol), dtype=dtype))

    J = loops.replace_if(float32_will_do(tol), functools.partial(with_products_in, jnp.float32), A)
    return loops.replace_if(~float32_will_do(tol), functools.partial(with_products_in, None), J)


def make_problem(
    data: Form, numbers: Numbers, shortcuts: bool, mask: Array | None = None, narrow: bool = False
) -> Problem:
    """Choose the proxes. `Partial` makes them pytrees, so a problem can pass through `jit`.

    With `shortcuts` they may add the error that `accuracy` allows, and if `narrow` use float32.
    """
    (norm, rank, on_z), allowed = numbers.model, accuracy(numbers.tol) if shortcuts else None
    on_z = on_z if mask is None else tuple(term._among(mask) for term in on_z)
    proxes = [Partial(_prox_at_any_weight, term, allowed) for term in on_z]
    if rank and narrow and rank._is_polynomial:
        proxes.insert(0, Partial(_with_float32_products, rank, numbers.tol))
    elif rank:
        proxes.insert(0, Partial(_prox, rank, allowed))
    rank_prox = Partial(_on_each_copy, tuple(proxes)) if on_z else proxes[0]
    return Problem(data, numbers.lam, numbers.gamma, Partial(_prox, norm, None), rank_prox)


def objective(numbers: Numbers) -> Callable[[State], Array]:
    """Return the objective as a function of the state; NaN where only a prox is known."""
    model = numbers.model
    return lambda now: model.on_z_value(now.Z, now.J) + numbers.lam * model.norm._value(now.E)
