"""The entry point of the general solver, which checks the input."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import zero_from_primal
from jax.typing import ArrayLike

from jaxclar._arrays import loops
from jaxclar._arrays.numerics import full_precision, squares
from jaxclar._penalties.base import Objective
from jaxclar._runtime import host
from jaxclar._runtime.compilation import compiled
from jaxclar._solver.admm import Split
from jaxclar._solver.general.derivative import horizon, moving_minimum, to_first_order
from jaxclar._solver.general.gauge import Residuals
from jaxclar._solver.general.iteration import History, iterate
from jaxclar._solver.general.problem import Problem, make_problem
from jaxclar._solver.general.statement import Statement, precision_of, state
from jaxclar._status import Status, failed, first_status
from jaxclar._validation import checks

TOL, MAX_ITER = 1e-3, 10_000
_SMALL = 1024  # the side of a matrix up to which LAPACK gains nothing from threads


class Minimum(NamedTuple):
    """The result of `minimise`. Only `variables` and `objective` carry derivatives.

    Attributes:
        variables: by name, shaped as in `start`; NaN after a failure.
        objective: its value at those variables. A constraint counts as 0. A penalty that jumps at
            zero, such as the rank, is taken of its copy J, in which the zeros are exact.
        converged: whether both residuals are below `tol`.
        status: a `Status` value.
        n_iter: how many iterations ran.
        residuals: `primal`, for how far the copies are from the arguments, and `dual`, for how far
            the multipliers are from cancelling. Each bounds a share of the objective.
        history: if it was asked for, `objective` and `residuals` with `max_iter` entries each,
            which are NaN after the last iteration. Else None.
        splits: in the order of the terms, the copy `J` of each argument, its multiplier `Y`, and
            its `mu`. A sum of squares has none. `zero_diagonal` and `nonnegative` share that of an
            entrywise or columnwise penalty of the same argument.
    """

    variables: dict[str, Any]
    objective: Array
    converged: Array
    status: Array
    n_iter: Array
    residuals: Residuals
    history: History | None
    splits: list[Split]


class _Static(NamedTuple):
    statement: Statement
    max_iter: int
    history: bool


def _screen(problem: Problem, start: Any, tol: Array) -> Array:
    """Return the status before the first iteration."""
    gains = [A.gain for maps in problem.system.maps for A in maps.values()]
    arrays = jax.tree.leaves((problem.system.offsets, start))
    is_finite = jnp.isfinite(sum(map(squares, arrays)) + sum(gains) + problem.constant)
    penalties = [one for term in problem.terms for one in (term.penalty, *term.constraints)]
    in_range = jnp.stack([checks.NON_NEGATIVE.holds(tol), *(one._is_sound() for one in penalties)])
    cases = (~is_finite, Status.INVALID_DATA), (~in_range.all(), Status.INVALID_ARGUMENT)
    return first_status(*cases, default=Status.MAX_ITER)


def _run(
    static: _Static, inputs: Any, start: list[Array], splits: list[Split] | None, tol: Array
) -> tuple[Minimum, Problem, tuple[list[Array], list[Split]]]:
    """Return the result, and for its derivative the problem and the last iterate."""
    problem = make_problem(static.statement, inputs, start)
    status = _screen(problem, (start, splits), tol)
    held = problem.to_bases(start, splits)
    run, objective, residuals = iterate(
        problem, *held, status, tol, static.max_iter, static.history
    )
    last = run.state.variables, run.state.splits
    found = (*problem.from_bases(*last), objective)
    variables, splits, objective = jax.tree.map(
        lambda A: jnp.where(failed(run.status), jnp.nan, A), found
    )
    converged = run.status == int(Status.CONVERGED)
    outcome = converged, run.status, run.n_iter, residuals, run.history, splits
    return Minimum(variables, objective, *outcome), problem, last


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _minimum(static: _Static, inputs: Any, start: Any, splits: Any, tol: Array) -> Minimum:
    return _run(static, inputs, start, splits, tol)[0]


@_minimum.defjvp
@full_precision
def _minimum_jvp(static: _Static, primals: Any, tangents: Any) -> tuple[Minimum, Minimum]:
    primals = to_first_order(primals)
    inputs, start, _, tol = primals
    result, problem, last = _run(static, *primals)
    fixed = (
        problem,
        static.statement,
        start,
        last,
        tol,
        horizon(result.n_iter, tol, static.max_iter),
    )
    _, slopes = jax.jvp(functools.partial(moving_minimum, *fixed), (inputs,), tangents[:1])
    return result, zero_from_primal(result)._replace(variables=slopes[0], objective=slopes[1])


@compiled
def _minimise(inputs: Any, start: Any, splits: Any, tol: Array, *, static: _Static) -> Minimum:
    return _minimum(static, inputs, *loops.alike((inputs, start, splits, tol))[1:])


def _check_start(start: Any, args: Mapping[str, Any]) -> list[Any]:
    """Return the variables' first values, as a list of real arrays."""
    if not isinstance(start, Mapping) or not jax.tree.leaves(start):
        raise ValueError("start must be a dictionary of each variable's first value, or a Minimum")
    if not isinstance(args, Mapping):
        raise ValueError(f"args must be a dictionary by name, got {type(args).__name__}")
    if both := sorted(start.keys() & args.keys()):
        raise ValueError(f"{both[0]} is in both start and args; it is either a variable or not")
    for name, value in start.items():
        for A in (checks.as_array(name, leaf) for leaf in jax.tree.leaves(value)):
            if A.dtype.kind not in "biufV" or not A.size:
                found = f"{A.dtype} of shape {A.shape}"
                raise ValueError(f"{name} must start as a real array with entries, got {found}")
    return [checks.as_array("start", leaf) for leaf in jax.tree.leaves(dict(start))]


def _refuse_bad_input(status: Status, named: Mapping[str, Any]) -> None:
    """Raise the error for input whose fault shows only once the objective has been evaluated."""
    if status == Status.INVALID_ARGUMENT:
        raise ValueError("a term has a negative weight, or a penalty's parameter is out of range")
    if status != Status.INVALID_DATA:
        return
    for name, value in named.items():
        arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(value) if hasattr(leaf, "dtype")]
        if not all(np.isfinite(A).all() for A in arrays):
            raise ValueError(f"{name} holds NaN or Inf, and that reaches a term of the objective")
    raise ValueError("a term of the objective holds NaN or Inf, or numbers too large to square")


def minimise(
    objective: Callable[..., Objective],
    start: Mapping[str, Any] | Minimum,
    args: Mapping[str, Any] | None = None,
    *,
    tol: ArrayLike = TOL,
    max_iter: int = MAX_ITER,
    history: bool = False,
) -> Minimum:
    """Minimise a sum of penalties of affine functions, by ADMM with nothing to tune.

    It works under `jit`, `vmap` and `grad`. The derivatives are those of the minimum, so their
    memory does not grow with the iterations, and their accuracy follows `tol`.

    Args:
        objective: a function of the variables and `args`, all by name, which returns a sum of
            called `penalties`. Each one's argument is any affine JAX function of the variables.
            It is traced on every call, so it may close over data.
        start: each variable's first value, by name: an array of any shape, or a list of them. Or
            an earlier `Minimum` of the same terms, whose multipliers are then used too.
        args: the objective's other arguments, by name. New numbers and arrays compile nothing.
        tol: stop when both residuals are below this. A convex objective is then within about this
            share of its minimum. 0 runs all `max_iter` iterations.
        max_iter: the most iterations to run. Static.
        history: whether to record the objective and the residuals at every iteration.

    Returns:
        A `Minimum`, in the widest precision among `start` and the arrays in `args`. If a penalty is
        not convex, a converged result is a stationary point, which can depend on `start`.

    Raises:
        ValueError: for a term that is not affine, and for other bad input. Traced numbers cannot
            raise, so `status` reports them instead.

    >>> from jaxclar.penalties import fro, l1
    >>> def lasso(w, A, b, lam):
    ...     return fro(A @ w - b) / 2 + lam * l1(w)
    >>> args = dict(A=jnp.eye(2), b=jnp.array([3.0, 2.0]), lam=1.0)
    >>> sol = minimise(lasso, dict(w=jnp.zeros(2)), args)
    >>> sol.variables["w"].round(1).tolist(), round(float(sol.objective), 2), bool(sol.converged)
    ([2.0, 1.0], 4.0, True)
    """
    args, splits = {} if args is None else args, None
    if isinstance(start, Minimum):
        splits, start = start.splits, start.variables
    variables = _check_start(start, args)
    dtype = precision_of(variables, args)
    variables, splits = jax.tree.map(
        lambda A: A if A.dtype == dtype else A.astype(dtype), (variables, splits)
    )
    statement, inputs = state(objective, dict(start), args, dtype)
    static = _Static(statement, checks.count("max_iter", max_iter), bool(history))
    given = inputs, variables, splits, checks.number("tol", tol, checks.NON_NEGATIVE, dtype)
    is_small = min(min(V.shape, default=1) for V in variables) <= _SMALL
    with host.one_blas_thread(is_small and host.is_eager(given)):
        found = host.wait(_minimise(*given, static=static))
    if checks.is_concrete(found.status):
        _refuse_bad_input(Status(int(found.status)), {**args, **start})
    return found._replace(
        variables=jax.tree.unflatten(jax.tree.structure(dict(start)), found.variables)
    )
