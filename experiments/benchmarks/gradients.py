"""What a gradient costs."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxclar
from experiments.benchmarks.measure import (
    Figure,
    fastest,
    in_new_process,
    median_run,
    once,
)
from experiments.benchmarks.motions import people1
from experiments.context import Context
from experiments.data import yale
from experiments.protocols import FACE_LAM, MOTION_LAM


def _value_and_grad(norm: str, **settings: Any) -> Any:
    """Of a loss on both Z and E, in X, lam, mu0 and gamma."""

    def loss(X: Array, lam: Array, mu0: Array, gamma: Array) -> Array:
        sol = jaxclar.solve(X, lam, norm, mu0=mu0, gamma=gamma, differentiable=True, **settings)
        return jnp.sum(sol.Z**3) + jnp.sum(sol.E**2)

    return jax.jit(jax.value_and_grad(loss, (0, 1, 2, 3)))


def _cost(name: str, X: np.ndarray, lam: float, norm: str, repeats: int) -> Figure:
    """In solves without the flag, which are the fastest, and in solves with it."""
    data, both = jnp.asarray(X), _value_and_grad(norm)

    plain, flagged = (
        jax.jit(functools.partial(jaxclar.solve, norm=norm, differentiable=flag))
        for flag in (False, True)
    )
    calls = [
        lambda: plain(data, lam),
        lambda: flagged(data, lam),
        lambda: both(data, lam, 0.4, 1.1),
    ]
    for call in calls:
        once(call)

    def run() -> list[Figure]:
        forward, slower, backward = fastest(*calls, rounds=repeats)
        detail = f"{backward:.4g} s / {forward:.4g} s; {backward / slower:.2g} solves with the flag"
        return [Figure(f"value and gradient on {name}", backward / forward, "solves", detail)]

    return median_run(run)[0]


def ten_subjects(data: str, quick: bool) -> float:
    """The seconds that a gradient through 100 iterations takes, with compilation."""
    X = yale.trial_matrix(Context(Path(data), Path(), quick).faces(), yale.trials(10)[0])
    return once(lambda: _value_and_grad("l1", tol=0)(X, FACE_LAM, 0.4, 1.1))[0]


def gradients(context: Context) -> Iterator[Figure]:
    """Time in forward solves, and peak memory."""
    yield _cost("people1", people1(context).X, MOTION_LAM, "fro", 50)
    X = yale.trial_matrix(context.faces(), context.trials(5)[0])
    yield _cost("5 subjects", X, FACE_LAM, "l1", 1)
    seconds, peak = in_new_process(ten_subjects, str(context.data), context.quick)
    yield Figure("gradient on 10 subjects, 100 iterations, float64", peak, "GB", f"{seconds:.0f} s")
