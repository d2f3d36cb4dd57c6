"""The solver's entry points, which check the input."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxclar._arrays.backend import namespace
from jaxclar._runtime import memory, padding
from jaxclar._runtime.compilation import compiled, if_large
from jaxclar._samples import kernels
from jaxclar._samples.kernels import Kernel
from jaxclar._solver import footprint
from jaxclar._solver.alm import Problem, State
from jaxclar._solver.model import Term, Terms
from jaxclar._solver.reversible import rough_dtype
from jaxclar._solver.routes import first_j, plain_start, solve_screened
from jaxclar._solver.settings import check_settings, screen_numbers
from jaxclar._solver.solution import Numbers, Options, Solution
from jaxclar._solver.units import unit_of, unit_of_kernel
from jaxclar._validation import checks

_REMEDY = "use fewer samples, or jaxclar.cluster, which needs no n x n matrix"
_PADDED = {"X": "mn", "mask": "n", "start": "nn"}
_CROPPED = {"Z": "nn", "E": "mn", "spectrum.V": "nr", "spectrum.values": "r", "spectrum.mask": "n"}


def _check_start(start: Any, X: Any, mask: Any) -> Any:
    if start is None:
        return None
    J, n = checks.matrix("start", start), X.shape[1]
    if J.shape != (n, n):
        raise ValueError(f"start must have the shape of Z, ({n}, {n}), got {J.shape}")
    checks.entries("start", J, mask[:, None] & mask[None, :])
    return J


def _features(X: Array, mask: Array, *, kernel: Kernel) -> Array:
    """Return features whose inner products are exactly the kernel's."""
    X = namespace(X).where(mask[None, :], X, 0)
    return kernels.fit_features(X, mask, kernel=kernel, anchors=len(mask))[0]


def _checked(
    X: Any, mask: Any, start: Any, kernel: Any, **settings: Any
) -> tuple[Any, Any, Numbers, Any, Options]:
    """Return the data or their kernel's features, the mask, the numbers, the start and options."""
    data, used = checks.data(X, mask)
    numbers, options = check_settings(data, **settings)
    if kernels.check_kernel(kernel, numbers.model.norm, data):
        needed = 8 * len(used) ** 2 * data.dtype.itemsize
        memory.require(needed, f"a kernel on {len(used):,} samples", _REMEDY)
        data = _kernel_features(data, used, kernel=kernel)
        if numbers.unit is None:
            numbers = numbers._replace(unit=unit_of_kernel(data))
    return data, used, numbers, _check_start(start, data, used), options


@compiled
def _solve(
    X: Array, mask: Array, numbers: Numbers, start: Array | None, *, options: Options
) -> Solution:
    numbers, sound = screen_numbers(numbers)
    X, status = checks.screen(X, mask, sound)
    return solve_screened(X, mask, numbers, status, start, options)


_kernel_features = compiled(_features, if_large)


def solve(
    X: ArrayLike,
    lam: ArrayLike,
    norm: Term = "fro",
    *,
    mu0: ArrayLike = 0.4,
    gamma: ArrayLike = 1.1,
    max_iter: int | None = None,
    tol: ArrayLike | None = None,
    unit: ArrayLike | None = None,
    exact: bool = False,
    mask: ArrayLike | None = None,
    start: ArrayLike | None = None,
    rank: Term | None = "logdet",
    on_z: Terms = (),
    kernel: Kernel | None = None,
    history: bool = False,
    differentiable: bool = False,
) -> Solution:
    """Minimise logdet(I + Z'Z) + lam |E| subject to X = XZ + E, by the paper's Algorithm 1.

    Its growing mu freezes Z on the way to the minimum, and the paper's results depend on that.
    `exact=True` goes all the way.

    Args:
        X: the data, (m, n), with samples as columns. Its precision is kept; integers are cast.
        lam: the weight of the error, above 0.
        norm: "fro" (squared Frobenius, for noise), "l1" (for gross errors in entries), "l21"
            (for outlying samples), another of the `penalties`, or a plain function
            prox(Q, mu) = argmin f(E) + mu / 2 |E - Q|_F^2.
        mu0: the first penalty; above 1/4 for LogDet.
        gamma: the growth of the penalty, above 1.
        max_iter: the most iterations to run: 100, or with `exact` as in `minimise`. Static.
        tol: stop when Z changes by less than this share of its norm, or by no more than rounding
            changes it, and the constraints hold to ten times that. It is 1e-5, or with `exact` as
            in `minimise`. 0 runs all `max_iter` iterations. On large problems the shortcuts may
            move Z by a small share of `tol`: about 1e-7 at the default.
        unit: the size of entry that the schedule of mu is made for. By default it is the largest
            entry of X that is no outlier, so that the units of X do not matter. 1 gives the
            authors' program on any data.
        exact: whether to find the minimum by `minimise`, which needs no mu0, gamma or unit. Static.
        mask: (n,), true for samples and false for padding. Z and E are zero on padding.
        start: the first J, (n, n), in place of I. It rules out the diagonal path.
        rank: the rank surrogate: "logdet", another of the `penalties` on singular values, a plain
            prox(A, mu), or None to leave the term out.
        on_z: further `penalties` on Z, each of which gets its own copy of Z and its own multiplier.
        kernel: "rbf", "precomputed" if X is the kernel's (n, n) matrix, or a function kernel(A, B)
            of two sets of columns. It takes the place of X'X, so it needs the Frobenius norm.
        history: whether to record the objective and the residuals at every iteration.
        differentiable: pass True for reverse mode (`jax.grad`). The derivatives of Z and E in X,
            lam, mu0, gamma and the penalties' numbers are those of the iterations that ran.
            The values stay the same, except that no product is rounded from float64 to float32, so
            that finite differences are clean. Forward mode needs no flag. Without it `jax.grad`
            falls back on the same rule. With `exact` the derivatives are those of the minimum.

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
    terms: Any = dict(lam=lam, norm=norm, rank=rank, on_z=on_z, exact=exact)
    schedule: Any = dict(mu0=mu0, gamma=gamma, unit=unit, tol=tol, max_iter=max_iter)
    data, used, numbers, J, options = _checked(X, mask, start, kernel, **terms, **schedule)
    options = options._replace(history=bool(history), differentiable=bool(differentiable))
    model = numbers.model
    diagonal = model.is_diagonal and start is None
    needed = footprint.solve_bytes(data.shape, data.dtype, diagonal, len(model.on_z))
    if differentiable and not exact:
        rough = rough_dtype(data, model)
        needed = footprint.gradient_bytes(data.shape, data.dtype, rough, options.max_iter, diagonal)
    what = f"{'the gradient of solve' if differentiable else 'solve'} on {data.shape[1]:,} samples"
    memory.require(needed, what, _REMEDY)
    grain: Any = padding.SPECTRAL if diagonal else padding.MEDIUM
    # A user's function may count the zeros of the padding in the objective.
    is_counted = history and any(term._own for term in (model.norm, *model.copies))
    grain = grain if model.may_pad and not is_counted else None
    named = dict(X=data, mask=used, numbers=numbers, start=J, options=options)
    return padding.call(_solve, grain, _PADDED, _CROPPED, factorises=True, **named)


@compiled
def _init(X: Array, mask: Array, numbers: Numbers, start: Array | None) -> tuple[Problem, State]:
    X, J = jnp.where(mask[None, :], X, 0), first_j(start, mask, X.dtype)
    unit = unit_of(X) if numbers.unit is None else numbers.unit
    problem, state = plain_start(X / unit, mask, J, numbers, shortcuts=False)
    data: Any = problem.data
    return problem._replace(
        data=data._replace(X=X, projector=data.projector / unit), unit=unit
    ), state


def init(
    X: ArrayLike,
    lam: ArrayLike,
    norm: Term = "fro",
    *,
    mu0: ArrayLike = 0.4,
    gamma: ArrayLike = 1.1,
    unit: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    start: ArrayLike | None = None,
    rank: Term | None = "logdet",
    on_z: Terms = (),
    kernel: Kernel | None = None,
) -> tuple[Problem, State]:
    """Set up Algorithm 1 for a loop of your own.

    The state holds the paper's matrices, and takes none of the shortcuts of `solve`.

    Args:
        X: the data, (m, n), with samples as columns.
        lam: the weight of the error, above 0.
        norm: the error norm, as in `solve`.
        mu0: the first penalty; above 1/4 for LogDet.
        gamma: the growth of the penalty, above 1.
        unit: as in `solve`. The constraint X = XZ + E has the penalty mu / unit^2.
        mask: (n,), true for samples and false for padding.
        start: the first J, (n, n), in place of I.
        rank: the rank surrogate, as in `solve`.
        on_z: further penalties on Z. With any, the state's J and Y1 are stacks.
        kernel: as in `solve`.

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
    terms: Any = dict(lam=lam, norm=norm, rank=rank, on_z=on_z, exact=False)
    schedule: Any = dict(mu0=mu0, gamma=gamma, unit=unit, tol=None, max_iter=None)
    return _init(*_checked(X, mask, start, kernel, **terms, **schedule)[:4])
