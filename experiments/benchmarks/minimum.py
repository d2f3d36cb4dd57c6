"""`minimise` against the loops that the field writes by hand."""

import functools
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxclar
from experiments import numpy_models
from experiments.benchmarks.measure import Figure, compiled, fastest, in_new_process, once, speedup
from experiments.benchmarks.motions import by_size
from experiments.benchmarks.waiting import first_call, planted
from experiments.context import Context
from experiments.data import yale
from jaxclar.penalties import Objective, fro, l1, l21, nuclear, zero_diagonal

_MU0S = 0.01, 0.1, 1.0  # NumPy gets the best of these
_SAME = 1e-4  # the share within which two objectives count as the same
_SCRIPT = """from jaxclar.penalties import *
X = data[0].T
Z, L = np.zeros((len(X.T),) * 2), np.zeros((len(X),) * 2)
jaxclar.minimise({})"""
_FIRST_CALLS = {
    "lrr": _SCRIPT.format("lambda Z: nuclear(Z) + 4 * l21(X - X @ Z), dict(Z=Z)"),
    "latent_lrr": _SCRIPT.format(
        "lambda Z, L: nuclear(Z) + nuclear(L) + l1(X - X @ Z - L @ X), dict(Z=Z, L=L)"
    ),
}


def lrr(Z: Any, X: Any, lam: Any) -> Objective:
    return nuclear(Z) + lam * l21(X - X @ Z)


def ssc(Z: Any, X: Any, lam: Any) -> Objective:
    return l1(Z) + zero_diagonal(Z) + lam * fro(X - X @ Z)


def latent_lrr(Z: Any, L: Any, X: Any, lam: Any) -> Objective:
    return nuclear(Z) + nuclear(L) + lam * l1(X - X @ Z - L @ X)


def osc(Z: Any, X: Any, lam: Any) -> Objective:
    return l1(Z) + l21(jnp.diff(Z, axis=1)) + lam * fro(X - X @ Z)


def two_errors(Z: Any, E: Any, X: Any, lam: Any, noise: Any) -> Objective:
    return nuclear(Z) + lam * l1(E) + noise * fro(X - X @ Z - E)


def robust_pca(L: Any, X: Any, lam: Any) -> Objective:
    return nuclear(L) + lam * l1(X - L)


class Case(NamedTuple):
    """A model on some data."""

    objective: Callable[..., Objective]
    X: np.ndarray
    shapes: dict[str, tuple[int, int]]
    weights: dict[str, float]

    def solver(self) -> Callable[[], jaxclar.Minimum]:
        start = {name: jnp.zeros(shape) for name, shape in self.shapes.items()}
        args = self.weights | dict(X=jnp.asarray(self.X))
        return functools.partial(jaxclar.minimise, self.objective, start, args)


def cases(X: np.ndarray, columns: float, entries: float, squares: float) -> list[Case]:
    """Return the six models, with these weights on l21, l1 and the Frobenius norm."""
    m, n = X.shape
    return [
        Case(lrr, X, dict(Z=(n, n)), dict(lam=columns)),
        Case(ssc, X, dict(Z=(n, n)), dict(lam=squares)),
        Case(latent_lrr, X, dict(Z=(n, n), L=(m, m)), dict(lam=entries)),
        Case(osc, X, dict(Z=(n, n)), dict(lam=squares)),
        Case(two_errors, X, dict(Z=(n, n), E=(m, n)), dict(lam=entries, noise=squares)),
        Case(robust_pca, X, dict(L=(m, n)), dict(lam=max(m, n) ** -0.5)),
    ]


# The weights on l21 are those of LRR's authors. The others were not tuned.
MOTION_WEIGHTS, FACE_WEIGHTS = (4.0, 1.0, 50.0), (0.18, 0.01, 0.5)


class _Reached(NamedTuple):
    above: float  # the share by which the objective stayed above the goal, or 0
    seconds: float
    n_iter: int


def _reach(case: Case, goal: float, mu0: float, **options: Any) -> _Reached:
    """Run a NumPy loop to the goal, or as near as it gets. Its stopping test is not timed."""
    loop = getattr(numpy_models, case.objective.__name__)(case.X, mu0, **case.weights, **options)
    seconds, values, spent, start = [], [], 0.0, time.perf_counter()
    for value in loop:
        spent += time.perf_counter() - start
        seconds.append(spent)
        values.append(value())
        is_frozen = len(values) > 100 and np.ptp(values[-10:]) < _SAME / 10 * goal
        if values[-1] <= goal * (1 + _SAME) or is_frozen:
            break
        start = time.perf_counter()
    least = max(min(values), goal)
    first = int(np.argmax(np.array(values) <= least * (1 + _SAME)))
    return _Reached(
        least / goal - 1 if least > goal * (1 + _SAME) else 0, seconds[first], first + 1
    )


def _against_numpy(case: Case, where: str, **options: Any) -> Figure:
    ours, found = compiled(case.solver())
    best = min(_reach(case, float(found.objective), mu0, **options) for mu0 in _MU0S)
    note = f"; {best.n_iter} and {found.n_iter} iterations; NumPy {100 * best.above:.2g} % above"
    return speedup(f"{case.objective.__name__} on {where}", best.seconds, ours, note)


def _mean(measure: str, figures: list[Figure]) -> Figure:
    values = [figure.value for figure in figures]
    detail = f"geometric mean of {len(values)}; from {min(values):.3g} to {max(values):.3g}"
    return Figure(measure, statistics.geometric_mean(values), "x", detail)


def _gradient_cost(case: Case, where: str) -> Figure:
    start, X = {name: jnp.zeros(shape) for name, shape in case.shapes.items()}, jnp.asarray(case.X)

    def loss(args: dict[str, Any]) -> Any:
        found = jaxclar.minimise(case.objective, start, args)
        return sum(jnp.sum(V**3) for V in found.variables.values())

    both, args = jax.jit(jax.value_and_grad(loss)), case.weights | dict(X=X)
    forward, backward = fastest(case.solver(), lambda: both(args), rounds=3)
    name = f"value and gradient of {case.objective.__name__} on {where}"
    return Figure(name, backward / forward, "solves", f"{backward:.3g} s / {forward:.3g} s")


def many_samples(samples: int, features: int) -> tuple[float, int]:
    """Return the seconds and the iterations of a first call of LRR on synthetic samples."""
    X = planted(samples, features).T
    seconds, found = once(cases(X / abs(X).max(), *FACE_WEIGHTS)[0].solver())
    return seconds, int(found.n_iter)


def middle_motion(context: Context) -> Any:
    """Return the Hopkins sequence of the median size."""
    return by_size(context.motions(), len(context.motions()))[0]


def _six_models(context: Context) -> list[tuple[Case, str]]:
    motion, faces = middle_motion(context), yale.trial_matrix(context.faces(), context.trials(5)[0])
    on_motion = [(case, motion.name) for case in cases(motion.X, *MOTION_WEIGHTS)]
    return on_motion + [(case, "five faces") for case in cases(faces, *FACE_WEIGHTS)]


def minimum(context: Context) -> Iterator[Figure]:
    """Time `minimise` at its defaults, in float64, and compiled."""
    motions = [cases(one.X, *MOTION_WEIGHTS)[0] for one in by_size(context.motions(), 31)]
    yield _mean("lrr on Hopkins sequences", [_against_numpy(one, "") for one in motions])
    figures = [_against_numpy(one, "", row_space=True) for one in motions]
    yield _mean("the same, with NumPy in the row space of X", figures)
    figures = [_against_numpy(*one) for one in _six_models(context)]
    yield from figures
    yield _mean("the six models, on a motion and on five faces", figures)


def costs(context: Context) -> Iterator[Figure]:
    """Measure a gradient, the first call and the memory of `minimise`."""
    figures = [_gradient_cost(*one) for one in _six_models(context)]
    yield from figures
    yield _mean("value and gradient of the six models", figures)._replace(unit="solves")
    motion = middle_motion(context)
    for name, text in _FIRST_CALLS.items():
        yield first_call(
            f"the first minimise of {name} on {motion.name}", text, (motion.X.T, motion.k)
        )
    n = 200 if context.quick else 2000
    for m in (100, n):
        (seconds, n_iter), peak = in_new_process(many_samples, n, m, devices=1, cache=False)
        detail = f"{seconds:.3g} s at first; {n_iter} iterations"
        yield Figure(f"lrr on {n:,} samples of {m:,} features", peak, "GB", detail)
