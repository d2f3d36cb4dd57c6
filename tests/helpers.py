import contextlib
import functools
import os
import socket
import subprocess
import sys
import types
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxclar
from jaxclar._runtime import compilation, padding
from jaxclar._validation import checks

ROOT = Path(__file__).parents[1]
SAMPLES = ROOT / "tests" / "samples"
LAM = {"fro": 5.0, "l1": 0.3, "l21": 0.6}

# Gives a test `run`, which leaves a function as it is or compiles it.
eagerly_and_traced = pytest.mark.parametrize("run", [lambda f: f, jax.jit], ids=["numpy", "jit"])


# `solve` with the authors' fixed unit, for the tests whose oracle is their program.
as_published = types.SimpleNamespace(solve=functools.partial(jaxclar.solve, unit=1))


def subspaces(seed=0, m=12, sizes=(10, 10, 10), dim=2, noise=0.02):
    """Unit points near random subspaces, from NumPy alone."""
    rng = np.random.default_rng(seed)
    bases = [np.linalg.qr(rng.normal(size=(m, dim)))[0] for _ in sizes]
    X = np.hstack([B @ rng.normal(size=(dim, n)) for B, n in zip(bases, sizes, strict=True)])
    X /= np.linalg.norm(X, axis=0)
    return X + noise / m**0.5 * rng.normal(size=X.shape), np.repeat(range(len(sizes)), sizes)


def with_spectrum(s, shape, seed=0):
    rng = np.random.default_rng(seed)
    U, V = (np.linalg.qr(rng.normal(size=(size, len(s))))[0] for size in shape)
    return (U * s) @ V.T


def padded(X, n, rows=0, seed=0):
    """X with NaN columns scattered through it, and zero rows below."""
    mask = np.zeros(n, bool)
    mask[np.random.default_rng(seed).permutation(n)[: X.shape[1]]] = True
    out = np.full((len(X) + rows, n), np.nan, X.dtype)
    out[:, mask] = np.pad(X, ((0, rows), (0, 0)))
    return out, mask


def distance(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


def central(f, x, direction, h=1e-6):
    return (np.asarray(f(x + h * direction)) - np.asarray(f(x - h * direction))) / (2 * h)


def shown_sizes(figure):
    """How many samples of each colour the map of a clustering has, the most first."""
    colours = np.vstack([marks.get_facecolors() for marks in figure.axes[2].collections])
    return sorted(np.unique(colours, axis=0, return_counts=True)[1].tolist(), reverse=True)


def equations(jaxpr):
    """Every equation of a jaxpr, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for parameter in jax.tree.leaves(equation.params):
            if hasattr(parameter, "eqns"):
                yield from equations(parameter)


def factorised_shapes(f, *args):
    """The shapes that reach an SVD or an eigendecomposition."""
    found = equations(jax.make_jaxpr(f)(*args))
    return {e.invars[0].aval.shape for e in found if e.primitive.name in ("svd", "eigh")}


@contextlib.contextmanager
def compilations():
    events, listening = [], True

    def listen(event, _, **__):
        if listening and event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)  # JAX 0.8 cannot unregister it
    try:
        yield events
    finally:
        listening = False


def imitate_a_device(monkeypatch):
    """Have every JAX array count as lying on an accelerator."""

    def is_on_host(A):
        return checks.is_concrete(A) and not isinstance(A, jax.Array)

    for module in (checks, padding, compilation):
        monkeypatch.setattr(module, "is_on_host", is_on_host)


def start_python(*arguments, **environment):
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process, status=0):
    try:
        out, err = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == status, err
    return out, err


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
