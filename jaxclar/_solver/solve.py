"""The solver's entry points: check the input, and choose the path."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxclar._base import checks, padding
from jaxclar._runtime import host, memory
from jaxclar._runtime.compilation import compiled
from jaxclar._solver.alm import Problem, Prox, State, first_state
from jaxclar._solver.dense import solve_dense
from jaxclar._solver.diagonal import SURROGATES, solve_diagonal
from jaxclar._solver.forms import dense_form
from jaxclar._solver.problem import make_problem
from jaxclar._solver.proxes import error_norms
from jaxclar._solver.reversible import rough_dtype, solve_reversible
from jaxclar._solver.solution import Numbers, Options, Solution
from jaxclar._status import Status, first_status


def _ranges(options: Options) -> tuple[checks.Range, ...]:
    mu0 = checks.LOGDET_MU if options.rank == "logdet" else checks.POSITIVE
    return checks.POSITIVE, mu0, checks.GROWTH, checks.NON_NEGATIVE


def check_settings(
    dtype: Any, numbers: tuple[Any, ...], norm: Any, rank: Any, max_iter: Any, history: bool = False
) -> tuple[Numbers, Options]:
    """Check lam, mu0, gamma and tol, in that order, and the static settings."""
    own = ", or a function prox(A, mu)"
    options = Options(
        norm if callable(norm) else checks.choice("norm", norm, error_norms.PROXES, own),
        rank if callable(rank) else checks.choice("rank", rank, SURROGATES, own),
        checks.count("max_iter", max_iter),
        bool(history),
    )
    named = zip(Numbers._fields, numbers, _ranges(options), strict=True)
    return Numbers(*(checks.number(*entry, dtype) for entry in named)), options


def screen_numbers(numbers: Numbers, options: Options) -> tuple[Numbers, Array]:
    """`check_settings` for traced numbers: harmless ones in place of the bad, and whether none is.

    Under `vmap` a NaN would fail the prox's test, and so force an SVD on the whole batch.
    """
    sound = [allowed.holds(a) for allowed, a in zip(_ranges(options), numbers, strict=True)]
    safe = (jnp.where(ok, a, 2) for ok, a in zip(sound, numbers, strict=True))
    return Numbers(*safe), jnp.stack(sound).all()


def is_diagonal(options: Options) -> bool:
    """Whether, from J = I, every iterate is a function of X'X."""
    return options.norm == "fro" and not callable(options.rank)


def is_custom(options: Options) -> bool:
    """Whether a prox is the user's own. It must see the user's own shapes, so nothing is padded."""
    return callable(options.norm) or callable(options.rank)


def _check_start(start: Any, X: Any, mask: Any) -> Any:
    if start is None:
        return None
    J, n = checks.matrix("start", start), X.shape[1]
    if J.shape != (n, n):
        raise ValueError(f"start must have the shape of Z, ({n}, {n}), got {J.shape}")
    checks.entries("start", J, mask[:, None] & mask[None, :])
    return J


def _first_j(start: Array | None, mask: Array, dtype: Any) -> Array:
    """Padding starts at zero, and no update moves it from there."""
    if start is None:
        return jnp.diag(mask.astype(dtype))
    return jnp.where(mask[:, None] & mask[None, :], start.astype(dtype), 0)


@compiled("options", loops="long")
def solve_checked(
    X: Array, mask: Array, numbers: Numbers, options: Options, start: Array | None
) -> Solution:
    """`solve`, for arguments that have been through the checks."""
    numbers, sound = screen_numbers(numbers, options)
    X, status = checks.screen(X, mask, sound)
    if is_diagonal(options) and start is None:
        return solve_diagonal(options, X, mask, numbers, status)
    J = _first_j(start, mask, X.dtype)
    status = first_status((~jnp.isfinite(J).all(), Status.INVALID_DATA), default=status)
    if options.differentiable and is_custom(options):
        # A custom derivative rule cannot see the values that a user's prox closes over.
        return solve_reversible(options, X, J, numbers, status)
    return solve_dense(options, start is None, X, J, numbers, status)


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
    diagonal = is_diagonal(options) and start is None
    needed = memory.solve_bytes(data.shape, data.dtype, diagonal)
    if differentiable:
        rough = rough_dtype(data, options)
        needed = memory.gradient_bytes(data.shape, data.dtype, rough, options.max_iter, diagonal)
    memory.require(
        needed,
        f"{'the gradient of ' * bool(differentiable)}solve on {data.shape[1]:,} samples",
        "use fewer samples, or jaxclar.cluster, which needs no n x n matrix",
    )
    J = _check_start(start, data, used)
    options = options._replace(differentiable=bool(differentiable))
    if is_custom(options) or not host.may_pad(data, used, numbers, J):
        return solve_checked(data, used, numbers, options, J)
    m, n = data.shape
    shape = padding.padded_shape(data.shape, padding.SPECTRAL if diagonal else padding.MEDIUM)
    J = None if J is None else padding.pad(J, (shape[1],) * 2)
    with host.one_blas_thread(n <= host.FEW_SAMPLES):
        found = host.wait(
            solve_checked(
                padding.pad(data, shape), padding.pad(used, shape[1:]), numbers, options, J
            )
        )
    spectrum = found.spectrum and found.spectrum.cropped(n, min(m, n))
    return found._replace(
        Z=padding.crop(found.Z, (n, n)), E=padding.crop(found.E, (m, n)), spectrum=spectrum
    )


@compiled("options")
def _init(
    X: Array, mask: Array, numbers: Numbers, options: Options, start: Array | None
) -> tuple[Problem, State]:
    data = dense_form(jnp.where(mask[None, :], X, 0))
    state = first_state(data, _first_j(start, mask, X.dtype), numbers.mu0)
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
    """Set up Algorithm 1 for a loop of your own. The arguments are those of `solve`.

    The state holds the paper's matrices, and takes none of the shortcuts of `solve`.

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
    return _init(data, used, numbers, options, _check_start(start, data, used))
