"""The solver's entry points, which check the input."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxclar._runtime import memory, padding
from jaxclar._runtime.compilation import compiled
from jaxclar._solver import footprint
from jaxclar._solver.alm import Problem, Prox, State, first_state
from jaxclar._solver.forms import plain_form
from jaxclar._solver.problem import make_problem
from jaxclar._solver.reversible import rough_dtype
from jaxclar._solver.routes import first_j, solve_screened
from jaxclar._solver.settings import check_settings, screen_numbers
from jaxclar._solver.solution import Numbers, Options, Solution
from jaxclar._validation import checks


def _check_start(start: Any, X: Any, mask: Any) -> Any:
    if start is None:
        return None
    J, n = checks.matrix("start", start), X.shape[1]
    if J.shape != (n, n):
        raise ValueError(f"start must have the shape of Z, ({n}, {n}), got {J.shape}")
    checks.entries("start", J, mask[:, None] & mask[None, :])
    return J


def _screen_and_solve(
    X: Array, mask: Array, numbers: Numbers, start: Array | None, *, options: Options
) -> Solution:
    numbers, sound = screen_numbers(numbers, options)
    X, status = checks.screen(X, mask, sound)
    return solve_screened(X, mask, numbers, status, start, options)


_solve = compiled(_screen_and_solve)


def solve(
    X: ArrayLike,
    lam: ArrayLike,
    norm: str | Prox = "fro",
    *,
    mu0: ArrayLike = 0.4,
    gamma: ArrayLike = 1.1,
    max_iter: int = 100,
    tol: ArrayLike = 1e-5,
    mask: ArrayLike | None = None,
    start: ArrayLike | None = None,
    rank: str | Prox = "logdet",
    history: bool = False,
    differentiable: bool = False,
) -> Solution:
    """Minimise logdet(I + Z'Z) + lam |E| subject to X = XZ + E, by the paper's Algorithm 1.

    Args:
        X: the data, (m, n), with samples as columns. Its precision is kept; integers are cast.
        lam: the weight of the error, above 0.
        norm: "fro" (squared Frobenius, for noise), "l1" (for gross errors in entries), "l21"
            (for outlying samples), or your own prox(Q, mu) = argmin f(E) + mu / 2 |E - Q|_F^2.
        mu0: the first penalty; above 1/4 for LogDet.
        gamma: the growth of the penalty, above 1.
        max_iter: the most iterations to run. Static.
        tol: stop when Z changes by less than this share of its norm, or by no more than rounding
            changes it. 0 runs all `max_iter` iterations. On large problems the shortcuts may move
            Z by a small share of `tol`: about 1e-7 at the default.
        mask: (n,), true for samples and false for padding. Z and E are zero on padding.
        start: the first J, (n, n), in place of I. It rules out the diagonal path.
        rank: "logdet", "nuclear", or your own prox(A, mu), which like `prox_logdet` acts on
            singular values.
        history: whether to record the objective and the residuals at every iteration.
        differentiable: pass True for reverse mode (`jax.grad`). The derivatives of Z and E in X,
            lam, mu0 and gamma are those of the iterations that ran. The values stay the same,
            except that none of their products is rounded from float64 to float32, so that finite
            differences are clean. Forward mode needs no flag. Without it `jax.grad` falls back on
            the same rule, but fails on a parameter that your own prox closes over.

    Returns:
        A `Solution`.

    Raises:
        ValueError: for bad input. Traced input cannot raise, so `status` reports it instead.
        MemoryError: at once, when the (n, n) matrices cannot fit.

    >>> X = jnp.array([[1.0, 2.0, 0.0, 0.0], [0.0, 0.0, 1.0, 3.0]])
    >>> sol = solve(X, lam=1000.0)
    >>> bool(sol.converged), bool(jnp.allclose(X @ sol.Z, X, atol=0.01))
    (True, True)
    """
    data, used = checks.data(X, mask)
    settings = (lam, mu0, gamma, tol)
    numbers, options = check_settings(data.dtype, settings, norm, rank, max_iter, history)
    diagonal = options.is_diagonal and start is None
    needed = footprint.solve_bytes(data.shape, data.dtype, diagonal)
    if differentiable:
        rough = rough_dtype(data, options)
        needed = footprint.gradient_bytes(data.shape, data.dtype, rough, options.max_iter, diagonal)
    memory.require(
        needed,
        f"{'the gradient of ' * bool(differentiable)}solve on {data.shape[1]:,} samples",
        "use fewer samples, or jaxclar.cluster, which needs no n x n matrix",
    )
    J = _check_start(start, data, used)
    options = options._replace(differentiable=bool(differentiable))
    grain = None if options.is_custom else padding.SPECTRAL if diagonal else padding.MEDIUM
    return padding.call(
        _solve, grain, factorises=True, X=data, mask=used, numbers=numbers, start=J, options=options
    )


@compiled
def _init(
    X: Array, mask: Array, numbers: Numbers, start: Array | None, *, options: Options
) -> tuple[Problem, State]:
    data = plain_form(jnp.where(mask[None, :], X, 0))
    state = first_state(data, first_j(start, mask, X.dtype), numbers.mu0)
    return make_problem(data, numbers, options, exact=True), state


def init(
    X: ArrayLike,
    lam: ArrayLike,
    norm: str | Prox = "fro",
    *,
    mu0: ArrayLike = 0.4,
    gamma: ArrayLike = 1.1,
    mask: ArrayLike | None = None,
    start: ArrayLike | None = None,
    rank: str | Prox = "logdet",
) -> tuple[Problem, State]:
    """Set up Algorithm 1 for a loop of your own.

    The state holds the paper's matrices, and takes none of the shortcuts of `solve`.

    Args:
        X: the data, (m, n), with samples as columns.
        lam: the weight of the error, above 0.
        norm: "fro", "l1", "l21" or a prox of your own, as in `solve`.
        mu0: the first penalty; above 1/4 for LogDet.
        gamma: the growth of the penalty, above 1.
        mask: (n,), true for samples and false for padding.
        start: the first J, (n, n), in place of I.
        rank: "logdet", "nuclear" or a prox of your own, as in `solve`.

    Returns:
        The `Problem` and the first `State`, for `step` or the four updates.

    Raises:
        ValueError: for bad input.

    >>> from jaxclar import step
    >>> problem, state = init(jnp.eye(3), lam=1.0, norm="l1")
    >>> state = step(problem, state)
    >>> state.Z.shape, round(float(state.mu), 2)
    ((3, 3), 0.44)
    """
    data, used = checks.data(X, mask)
    numbers, options = check_settings(data.dtype, (lam, mu0, gamma, 0), norm, rank, 1)
    return _init(data, used, numbers, _check_start(start, data, used), options=options)
