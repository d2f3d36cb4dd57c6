"""What the models share: the frame that makes one a clusterer, and the scale of their weights."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxclar._arrays.columns import unit_columns
from jaxclar._solver.general import minimise
from jaxclar._status import failed, first_status
from jaxclar._validation.checks import NON_NEGATIVE
from jaxclar.baselines._frame import Affinity, Baseline, Footprint, Task, baseline

_DIMENSIONS = 6  # for each cluster, that count as signal
_LEAST_SIGNAL = 1e-3  # of the largest singular value; weights to fit less would exhaust float32
_SHARED = """    normalise: whether to scale the samples to unit length first. Static.
    tol: as in `minimise`.
    max_iter: as in `minimise`. Static.
"""


class Noise(NamedTuple):
    """The size of what lies beyond the leading directions of the data.

    Attributes:
        signal: how many directions lie before it.
        spectral: its largest singular value.
        sample: the typical length of one of its columns.
        entry: the typical size of one of its entries.
    """

    signal: Array
    spectral: Array
    sample: Array
    entry: Array


def noise(X: Array, k: Array | int) -> Noise:
    """Return the size of the noise, taken as all beyond six directions for each cluster.

    It gives a weight its scale. Under the nuclear norm, Z starts to fit a direction once the
    error's pull on it passes 1. For noise that happens at the weight 1 / (2 spectral^2) on `fro`,
    sample / spectral^2 on `l21`, and entry / spectral^2 on `l1`.

    Args:
        X: the data, (m, n), with samples as columns. Rows and columns of zeros do not count.
        k: the number of clusters.

    Returns:
        A `Noise`. It has at least a quarter of the directions, and clean data are given one of a
        tenth of their weakest direction.

    >>> round(float(noise(jnp.diag(jnp.array([9.0, 9, 9, 2])), 1).spectral), 2)
    2.0
    """
    s, (m, n) = jnp.linalg.svd(X, compute_uv=False), (jnp.any(X, axis).sum() for axis in (1, 0))
    signal = jnp.minimum(_DIMENSIONS * k, 3 * jnp.minimum(m, n) // 4)
    signal = jnp.clip(jnp.sum(s > _LEAST_SIGNAL * s[0]), 1, jnp.maximum(signal, 1))
    tail = jnp.where(jnp.arange(len(s)) >= signal, s, 0)
    least = jnp.maximum(s[signal - 1] / 10, _LEAST_SIGNAL * s[0])
    spectral = jnp.where(s[0] > 0, jnp.maximum(tail.max(), least), 1)
    m, n = (jnp.maximum(count, 1).astype(s.dtype) for count in (m, n))
    sample = jnp.maximum(jnp.linalg.norm(tail), spectral) / n**0.5
    return Noise(signal, spectral, sample, sample / m**0.5)


def clusterer(
    model: Callable[..., Any] | None = None, *, square: bool = True, views: bool = False
) -> Any:
    """Turn a model into a function that is called like a baseline, and runs in `sweep`.

    Args:
        model: model(task, *, its settings, **solver). It gets a `Task`, passes `solver` on to
            `minimise`, and returns an affinity and the `Minimum`. A setting whose default is a
            float or None is a traced number, and any other is static.
        square: whether the model holds (n, n) matrices, for the check that they fit.
        views: whether it takes a list of views in place of X. It finds them in `task.views`, and is
            never padded.

    Returns:
        A function f(X, k, *, the settings, normalise, tol, max_iter, key, mask, max_k), which
        checks its input, cuts the affinity, and returns a `BaselineClustering`.

    >>> import jaxclar
    >>> from jaxclar.penalties import fro
    >>> @clusterer
    ... def ridge(task, *, lam=10.0, **solver):
    ...     X, start = task.X, dict(Z=task.zeros(len(task.mask), len(task.mask)))
    ...     sol = jaxclar.minimise(lambda Z: fro(Z) + lam * fro(X - X @ Z), start, **solver)
    ...     return jaxclar.affinity(sol.variables["Z"]), sol
    >>> ridge(jnp.array([[1.0, 2.0, 0.0, 0.0], [0.0, 0.0, 1.0, 3.0]]), 2).labels.tolist()
    [0, 0, 1, 1]
    """
    if model is None:
        return functools.partial(clusterer, square=square, views=views)

    def shared(
        *, normalise: bool = True, tol: Any = minimise.TOL, max_iter: int = minimise.MAX_ITER
    ) -> None:
        """Hold the settings that all models have."""

    @functools.wraps(model)
    def method(task: Task, *, normalise: bool, **settings: Any) -> Affinity:
        if normalise:
            task = task._replace(X=jnp.vstack([unit_columns(view)[0] for view in task.views]))
        W, found = model(task, **settings)
        status = first_status((failed(task.status), task.status), default=found.status)
        Z = found.variables.get("Z")
        return Affinity(W, Z if isinstance(Z, Array) else None, None, found.n_iter, status)

    own = [
        one for one in inspect.signature(model).parameters.values() if one.kind != one.VAR_KEYWORD
    ]
    parameters = [*own, *inspect.signature(shared).parameters.values()]
    method.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    method.__doc__ = inspect.cleandoc(model.__doc__ or "").replace("\n>>>", _SHARED + "\n>>>", 1)
    numbers = [
        one.name for one in parameters if one.default is None or isinstance(one.default, float)
    ]
    footprint = Footprint(24, 12, 2) if square else Footprint(0, 20)
    frame = baseline(footprint, views, True, **dict.fromkeys(numbers, NON_NEGATIVE))
    framed: Baseline = frame(method)
    return framed
