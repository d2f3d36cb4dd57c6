"""The dense loop, on the faces."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxclar
from experiments import numpy_baseline
from experiments.benchmarks.measure import (
    Figure,
    compiled,
    fastest,
    in_new_process,
    median_run,
    once,
    speedup,
)
from experiments.benchmarks.motions import people1
from experiments.context import Context
from experiments.data import yale
from experiments.protocols import FACE_LAM, FACES, FAST_TOL, face_matrices

_L21_LAM = 4.0  # LRR's value for motion
_CHAIN = 40  # products in one call, so that waking the threads does not count


@jax.jit
def _products(X: jax.Array, Z: jax.Array) -> jax.Array:
    return jax.lax.fori_loop(0, _CHAIN, lambda _, A: A @ Z, X)


def _iteration(name: str, X: np.ndarray, tol: float) -> Figure:
    """The share of an iteration that its two large products need at this machine's rate.

    The set-up cancels between a whole solve and its first 4 iterations. The rate is float32's,
    since the float64 solve multiplies in float32 too.
    """
    left, right = jnp.asarray(X, jnp.float32), jnp.eye(X.shape[1], dtype=jnp.float32)
    solve = functools.partial(jaxclar.solve, X, FACE_LAM, "l1", tol=tol)
    chain, short, whole = fastest(lambda: _products(left, right), lambda: solve(max_iter=4), solve)
    product, iteration = chain / _CHAIN, (whole - short) / (int(solve().n_iter) - 4)
    rate = 2 * X.size * X.shape[1] / product / 1e9
    detail = f"{1000 * iteration:.1f} ms an iteration; products run at {rate:.0f} Gflop/s"
    measure = f"the two large products' share of an iteration, {name}"
    return Figure(measure, 100 * 2 * product / iteration, "%", detail)


def _ten_subjects(context: Context) -> Iterator[Figure]:
    X = yale.trial_matrix(context.faces(), context.trials(10)[0])
    single = X.astype(np.float32)
    solves = {
        "float64": functools.partial(jaxclar.solve, X, FACE_LAM, "l1"),
        "fast setting": functools.partial(jaxclar.solve, single, FACE_LAM, "l1", tol=FAST_TOL),
    }
    exact, quick = (solve() for solve in solves.values())

    def run() -> list[Figure]:
        slow, expected = once(lambda: numpy_baseline.solve(X, FACE_LAM, "l1"))
        gap = np.linalg.norm(exact.Z - expected.Z) / np.linalg.norm(expected.Z)
        notes = f"; Z within {gap:.0e}", f"; {quick.n_iter} iterations"
        return [
            speedup(f"10 subjects, {name}", slow, once(solve)[0], note)
            for (name, solve), note in zip(solves.items(), notes, strict=True)
        ]

    yield from median_run(run)
    yield _iteration("float64", X, 1e-5)
    yield _iteration("fast setting", single, FAST_TOL)


def baseline_seconds(context: Context, size: int, sample: int) -> float:
    """NumPy's mean time to labels, on a seeded sample of the trials."""
    problems = face_matrices(context.faces(), context.trials(size, sample), "clar", np.float64)
    total = once(lambda: [numpy_baseline.cluster(X, size, FACE_LAM, "l1") for X in problems])[0]
    return total / len(problems)


def our_seconds(context: Context, size: int, sample: int | None, repeats: int = 1) -> float:
    """Our mean time to labels at the fast setting."""
    problems = face_matrices(context.faces(), context.trials(size, sample), "clar")
    total = compiled(lambda: jaxclar.cluster_many(problems, size, **FACES["clar"]), repeats)[0]
    return total / len(problems)


def all_subjects(data: str, quick: bool, dtype: str, tol: float) -> tuple[float, float]:
    """The seconds, with compilation, and the error in percent."""
    faces = Context(Path(data), Path(), quick).faces()
    everyone = tuple(range(len(faces)))
    X = yale.trial_matrix(faces, everyone, dtype)
    seconds, labels = once(lambda: jaxclar.cluster(X, len(faces), FACE_LAM, "l1", tol=tol).labels)
    return seconds, 100 * jaxclar.clustering_error(yale.trial_truth(faces, everyone), labels)


def faces(context: Context) -> Iterator[Figure]:
    """One large trial, many small ones, and a wide problem with the l21 norm."""
    yield from _ten_subjects(context)
    count = len(context.trials(2))
    slow, fast = baseline_seconds(context, 2, 20), our_seconds(context, 2, None)
    note = "; NumPy timed on 20 of them"
    yield speedup(f"{count} two-subject trials to labels", count * slow, count * fast, note)

    motion = people1(context)
    slow, expected = once(lambda: numpy_baseline.cluster(motion.X, motion.k, _L21_LAM, "l21"))
    fast, labels = compiled(lambda: jaxclar.cluster(motion.X, motion.k, _L21_LAM, "l21").labels)
    note = f"; {jaxclar.clustering_error(expected, labels):.0%} of the labels differ"
    yield speedup("l21 on people1 to labels, float64", slow, fast, note)


def everyone(context: Context) -> Iterator[Figure]:
    """All 38 subjects at once."""
    for name, *setting in (("fast setting", "float32", FAST_TOL), ("float64", "float64", 1e-5)):
        (seconds, error), peak = in_new_process(
            all_subjects, str(context.data), context.quick, *setting
        )
        yield Figure(f"38 subjects, {name}", peak, "GB", f"{seconds:.0f} s; error {error:.2f} %")


def growth(context: Context) -> Iterator[Figure]:
    """The fast setting's time, and the memory that XLA plans, as n doubles and as m doubles."""
    X = yale.trial_matrix(context.faces(), tuple(range(21)), np.float32)
    shapes = [(2016, n) for n in (160, 320, 640, 1280)] + [(m, 640) for m in (1008, 504, 252)]
    solve: Any = jax.jit(lambda X: jaxclar.solve(X, FACE_LAM, "l1", tol=FAST_TOL))
    for m, n in shapes[:: 3 if context.quick else 1]:
        data = jnp.asarray(X[:: len(X) // m, :n])
        program = solve.lower(data).compile()
        seconds, sol = compiled(lambda: program(data), 1)  # noqa: B023
        plan = program.memory_analysis()
        size = plan.temp_size_in_bytes + plan.argument_size_in_bytes + plan.output_size_in_bytes
        detail = f"{sol.n_iter} iterations; {size / 1e6:.0f} MB"
        yield Figure(f"solve on {m} x {data.shape[1]}", seconds, "s", detail)
