"""Models that a user states, and the baselines that code each sample."""

import functools
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.linear_model import ElasticNet, orthogonal_mp

import jaxclar
from experiments import numpy_baseline
from experiments.benchmarks.measure import Figure, fastest, in_new_process, once, speedup
from experiments.benchmarks.motions import by_size, people1
from experiments.benchmarks.waiting import planted
from experiments.context import Context
from experiments.data import suite, yale
from experiments.protocols import FACE_LAM, MOTION_LAM
from jaxclar import penalties

_GEMAN = penalties.spectral(lambda s, c: s / (s + c), 0.5)
_LAPLACE = penalties.spectral(lambda s, c: 1 - jnp.exp(-s / c), 0.5)
_IN_NUMPY = functools.partial(
    numpy_baseline.spectral_prox, lambda s: s / (s + 0.5), lambda s: 0.5 / (s + 0.5) ** 2
)
_SAMPLES, _CODED = 2000, 40  # that the coders get, and of those, that scikit-learn is timed on


def _against_numpy(name: str, X: np.ndarray, lam: float, proxes: Any, **model: Any) -> Figure:
    slow, expected = once(
        lambda: numpy_baseline.solve_model(X, lam, proxes, model.get("norm", "fro"))
    )
    cold, _ = once(solve := functools.partial(jaxclar.solve, X, lam, **model))
    fast, found = once(solve)
    gap = np.linalg.norm(found.Z - expected.Z) / np.linalg.norm(expected.Z)
    return speedup(name, slow, fast, f"; {cold:.3g} s at first; Z within {gap:.0e}")


def models(context: Context) -> Iterator[Figure]:
    """Time a surrogate of one's own, and terms on Z."""
    solve = functools.partial(jaxclar.solve, people1(context).X, MOTION_LAM)
    for name, rank in (("Laplace", _LAPLACE), ("Geman", _GEMAN)):
        cold = once(with_own := functools.partial(solve, rank=rank))[0]
        own, built_in = fastest(with_own, solve, rounds=50)
        detail = f"{own:.3g} s / {built_in:.3g} s; {cold:.3g} s at first"
        yield Figure(
            f"a user's surrogate, {name}, on people1, over LogDet", own / built_in, "x", detail
        )
    X = yale.trial_matrix(context.faces(), context.trials(10)[0])
    name = "the same with l1 on ten faces, against NumPy"
    yield _against_numpy(name, X, FACE_LAM, [_IN_NUMPY], rank=_GEMAN, norm="l1")
    (middle,) = by_size(context.motions(), len(context.motions()))
    proxes = [numpy_baseline.prox_logdet, *numpy_baseline.SPARSE_TERMS]
    name = f"two terms on Z on {middle.name}, against NumPy"
    terms = [0.1 * penalties.l1, "zero_diagonal"]
    yield _against_numpy(name, middle.X, MOTION_LAM, proxes, on_z=terms)


def on_anchors(samples: int) -> tuple[float, float, float]:
    """Return the seconds of a first and a later call of `anchor_lrr`, and its error."""
    X = planted(samples, 100).T.astype(np.float32)
    cold = once(run := functools.partial(jaxclar.models.anchor_lrr, X, 5))[0]
    later, found = once(run)
    return cold, later, jaxclar.clustering_error(np.arange(samples) // (samples // 5), found.labels)


def anchors(context: Context) -> Iterator[Figure]:
    """Time the anchor model at two sizes, each in a new process."""
    for n in (500, 1000) if context.quick else (5000, 50_000):
        (cold, later, error), peak = in_new_process(on_anchors, n, devices=1, cache=False)
        detail = f"{cold:.3g} s at first; {peak:.2f} GB; {100 * error:.2f} % error"
        yield Figure(f"anchor_lrr on {n:,} synthetic samples", later, "s", detail)


def on_many(name: str, samples: int) -> float:
    """Return the seconds of a baseline's first call on synthetic samples."""
    X = planted(samples, 100).T.astype(np.float32)
    return once(lambda: getattr(jaxclar.baselines, name)(X, 5))[0]


def _by_scikit_learn(name: str, X: np.ndarray) -> None:
    for j in range(0, X.shape[1], X.shape[1] // _CODED):
        others, x = np.delete(X, j, axis=1), X[:, j]
        if name == "omp":
            orthogonal_mp(others, x, n_nonzero_coefs=10)
        else:
            alpha = abs(others.T @ x).max() / 50 / len(X)
            ElasticNet(alpha, l1_ratio=1, fit_intercept=False).fit(others, x)


def _coder(context: Context, name: str, data: str) -> Figure:
    X, k = suite.load(context.data, data).X.T.astype(np.float32), suite.SETS[data].size[2]
    X = X[:, : _SAMPLES : 10 if context.quick else 1]
    X, n = X / np.linalg.norm(X, axis=0), X.shape[1]
    with warnings.catch_warnings(action="ignore"):
        slow = once(functools.partial(_by_scikit_learn, name, X))[0]
    with jax.enable_x64(False):
        cold = once(run := functools.partial(getattr(jaxclar.baselines, name), X, k))[0]
        fast = once(run)[0]
    note = f"; {cold:.3g} s at first; scikit-learn timed on {_CODED} samples"
    return speedup(f"{name} on {n:,} samples of {data}, k = {k}", slow * n / _CODED, fast, note)


def coding(context: Context) -> Iterator[Figure]:
    """Time SSC-OMP and EnSC to labels, against scikit-learn's coefficients alone."""
    for name in ("omp", "ensc"):
        yield from (_coder(context, name, data) for data in ("usps", "palm"))
        n = 1000 if context.quick else 10_000
        seconds, peak = in_new_process(on_many, name, n, devices=1, cache=False)
        yield Figure(f"{name} on {n:,} synthetic samples", peak, "GB", f"{seconds:.3g} s at first")
