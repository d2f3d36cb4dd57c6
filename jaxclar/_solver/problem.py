"""From the caller's settings to the proxes and the objective of a dense run."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxclar._arrays import loops
from jaxclar._arrays.numerics import epsilon, length
from jaxclar._solver import penalty
from jaxclar._solver.alm import Problem, State
from jaxclar._solver.forms import Form
from jaxclar._solver.model import Model
from jaxclar._solver.penalty import Penalty, Prox, is_plain
from jaxclar._solver.proxes import logdet
from jaxclar._solver.proxes.polynomial import correction, polynomial_prox
from jaxclar._solver.solution import Numbers

_LARGE = 5e8
_POLYNOMIAL = functools.partial(polynomial_prox, None)


def is_small(n: int) -> bool:
    """Return whether an SVD an iteration costs less, for n samples, than compiling shortcuts."""
    return n <= 64


def is_large(X: Array) -> bool:
    """Return whether sparing X a few products at the start is worth compiling them."""
    m, n = X.shape
    return m * n * n >= _LARGE


def worth_float32(X: Array, model: Model) -> bool:
    """Return whether narrower products save float64 data more time than they take to compile."""
    (m, n), is_entrywise = X.shape, penalty.kind(model.norm) == "entries"
    return X.dtype == jnp.float64 and n * n * (n + m * is_entrywise) > 2e7


def float32_will_do(tol: Array, gain: Array | float = 1.0) -> Array:
    """Return whether float32's rounding, times its gain, moves Z by under a tenth of `tol`."""
    return float(jnp.finfo(jnp.float32).eps) * gain < tol / 10


def accuracy(tol: Array) -> Array:
    """Return the relative error that a shortcut may add to an iterate: far below the stopping rule.

    It is 1e-8 at the paper's tolerance, and 1e-4 at the fast setting.
    """
    return jnp.clip(lax.stop_gradient(tol) ** 1.6, 16 * epsilon(tol), 1e-4)


def _prox_on_z(term: Penalty, mask: Array | None, allowed: Array, A: Array, mu: Array) -> Array:
    """Return a term's prox, by the Gram matrix where that adds no more than the `allowed` error."""
    if not is_plain(term, "nuclear"):
        return penalty.prox(term, A, mu, mask, 2 * allowed >= epsilon(A) ** 0.5)
    # Its threshold hides what the Gram matrix loses, up to this ratio. Below 1 nothing survives.
    ratio = length(A) * mu
    by_gram = ratio < epsilon(A) ** (-1 / 3)
    return loops.branch(ratio > 1, lambda: penalty.prox(term, A, mu, mask, by_gram), lambda: 0 * A)


def _on_each_copy(proxes: tuple[Prox, ...], A: Array, mu: Array) -> Array:
    return jnp.stack([prox(one, mu) for prox, one in zip(proxes, A, strict=True)])


def scalar_prox(rank: Penalty) -> Prox:
    """Return the prox of a rank surrogate on single singular values."""
    return Partial(logdet.shrink) if is_plain(rank, "logdet") else Partial(penalty.shrink, rank)


def _with_float32_products(tol: Array, A: Array, mu: Array) -> Array:
    """Return the LogDet prox, with its correction in float32 where that will do."""
    will_do, allowed = float32_will_do(tol), accuracy(tol)
    J = loops.replace_if(will_do, lambda: A - correction(allowed, A, mu, jnp.float32), A)
    return loops.replace_if(~will_do, lambda: A - correction(allowed, A, mu), J)


def make_problem(
    data: Form, numbers: Numbers, exact: bool, mask: Array | None = None, narrow: bool = False
) -> Problem:
    """Choose the proxes. `Partial` makes them pytrees, so a problem can pass through `jit`.

    LogDet's is by an SVD if `exact`, and else a polynomial, which may be `narrow`, in float32.
    """
    model, allowed = numbers.model, accuracy(numbers.tol) * (0 if exact else 1)
    proxes = [Partial(_prox_on_z, term, mask, allowed) for term in model.copies]
    if is_plain(model.rank, "logdet"):
        proxes[0] = Partial(logdet.exact_prox) if exact else Partial(_POLYNOMIAL, allowed)
        if narrow:
            proxes[0] = Partial(_with_float32_products, numbers.tol)
    rank_prox = Partial(_on_each_copy, tuple(proxes)) if model.on_z else proxes[0]
    return Problem(data, numbers.lam, numbers.gamma, Partial(penalty.prox, model.norm), rank_prox)


def objective(numbers: Numbers) -> Callable[[State], Array]:
    """Return the objective as a function of the state; NaN where only a prox is known."""
    model = numbers.model
    return lambda state: model.on_z_value(state.Z) + numbers.lam * model.norm.value(state.E)


def removed(norm: Penalty, Q: Array, mu: Array) -> Array:
    """Return Q less its prox, in the precision of Q. For l1 that needs no cancellation."""
    if is_plain(norm, "l1"):
        limit = (1 / mu).astype(Q.dtype)
        return jnp.where(limit < Q, limit, jnp.where(-limit > Q, -limit, Q))
    return Q - penalty.prox(penalty.cast(norm, Q.dtype), Q, mu.astype(Q.dtype))
