"""The one frame of the baselines. A method gives an affinity, and the frame does all the rest."""

import functools
import inspect
import textwrap
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxclar._graph.ncut import N_INIT, cut, k_in_range, seeding_draws
from jaxclar._graph.neighbours import Edges
from jaxclar._recovery import gaps
from jaxclar._runtime import memory, padding
from jaxclar._runtime.compilation import jitted
from jaxclar._status import Status, failed, first_status
from jaxclar._validation import checks


class BaselineClustering(NamedTuple):
    """The result of a baseline.

    Attributes:
        labels: (n,), the cluster of each sample; -1 on padding, and everywhere after a failure.
        affinity: (n, n), the graph that was cut.
        Z: (n, n), the representation; None where the method has none.
        E: (m, n), the error; None where the method has no such term.
        n_iter: how many iterations ran.
        converged: whether the method stopped by itself.
        status: a `Status` value.
    """

    labels: Array
    affinity: Array
    Z: Array | None
    E: Array | None
    n_iter: Array
    converged: Array
    status: Array


class Task(NamedTuple):
    """What a method is given. The padding of X is zero."""

    X: Array
    mask: Array
    k: Array
    key: Array
    status: Array  # a failure, if traced input is bad
    max_k: int


class Affinity(NamedTuple):
    """What a method gives."""

    W: Array | Edges
    Z: Array | Edges | None = None  # as edges, column j has `weights[j]` in the rows `ends[j]`
    E: Array | None = None
    n_iter: Array | int = 0
    status: Array | None = None  # None for a method that needs no iteration
    random_walk: bool = False  # whether to scale the embedding by degree^(-1/2), not to unit rows


class Footprint(NamedTuple):
    """How many arrays a method holds at once."""

    square: int  # (n, n)
    oblong: int  # (m, n)
    factors: int = 0  # (n, min(m, n)), of its decompositions; those may use LAPACK's threads


Baseline = Callable[..., BaselineClustering]

_LARGEST_PADDED = 4096  # samples; beyond them the copies of n x n results cost too much memory
_FIRST = """    Args:
        X: the data, (m, n), with samples as columns.
        k: the number of clusters.
"""
_LAST = """        key: seeds the cut; `jax.random.key(0)` by default.
        mask: (n,), true for samples and false for padding.
        max_k: a static bound on a traced k.

    Returns:
        A `BaselineClustering`.

    Raises:
        ValueError: for bad input. Traced input cannot raise, so `status` reports it instead.
        MemoryError: at once, when the (n, n) matrices cannot fit.

    >>>"""


def _dense(A: Array | Edges, bad: Array, symmetric: bool) -> Array:
    """Return a matrix, which is NaN after a failure."""
    if not isinstance(A, Edges):
        return jnp.where(bad, jnp.nan, A)
    own = jnp.arange(len(A.ends))[:, None]
    whole = jnp.full(A.shape, jnp.where(bad, jnp.nan, 0), A.dtype).at[A.ends, own].add(A.weights)
    return whole.at[own, A.ends].add(A.weights) if symmetric else whole


def _cut(found: Affinity, task: Task) -> BaselineClustering:
    W, mask, status = found.W, task.mask, found.status
    if status is None:
        status = first_status((failed(task.status), task.status), default=Status.CONVERGED)
    weights = W.weights if isinstance(W, Edges) else W
    ends = mask[W.ends] if isinstance(W, Edges) else mask[None, :]
    weights = jnp.where(mask[:, None] & ends, weights, 0)
    lost = ~jnp.isfinite(weights).all() & ~failed(status)
    status = first_status((lost, Status.DIVERGED), default=status)
    bad, draws = failed(status), seeding_draws(task.key, task.max_k, N_INIT)
    weights = jnp.where(bad, 0, weights)
    W = W._replace(weights=weights) if isinstance(W, Edges) else weights
    return BaselineClustering(
        labels=jnp.where(bad, -1, cut(W, mask, task.k, draws, found.random_walk)),
        affinity=_dense(W, bad, symmetric=True),
        Z=None if found.Z is None else _dense(found.Z, bad, symmetric=False),
        E=None if found.E is None else jnp.where(bad, jnp.nan, found.E),
        n_iter=jnp.asarray(found.n_iter, jnp.int32),
        converged=status == int(Status.CONVERGED),
        status=status,
    )


def _common(
    X: ArrayLike, k: ArrayLike, *, key: Any = None, mask: Any = None, max_k: int | None = None
) -> None:
    """Hold the parameters that all baselines have."""


def baseline(footprint: Footprint, **ranges: checks.Range) -> Callable[[Any], Baseline]:
    """Turn `method(task, **settings)` into a function that is called like `cluster`.

    The settings that have `ranges` are traced numbers. The others are static flags and counts.
    """

    def frame(method: Callable[..., Affinity]) -> Baseline:
        own = list(inspect.signature(method).parameters.values())[1:]
        common = list(inspect.signature(_common).parameters.values())
        parameters = [*common[:2], *own, *common[2:]]
        signature = inspect.Signature(parameters, return_annotation=BaselineClustering)

        @jitted
        def stage(
            X: Array, mask: Array, k: Array, key: Array, traced: Any, *, max_k: int, static: Any
        ) -> BaselineClustering:
            sound = k_in_range(k, max_k, mask)
            for name in ranges.keys() & traced.keys():
                sound &= ranges[name].holds(traced[name])
            X, status = checks.screen(X, mask, sound)
            task = Task(X, mask, k, key, status, max_k)
            return _cut(method(task, **traced, **dict(static)), task)

        @functools.wraps(method)
        def call(*args: Any, **kwargs: Any) -> BaselineClustering:
            bound = signature.bind(*args, **kwargs)
            bound.apply_defaults()
            given, traced, static = bound.arguments, dict[str, Any](), dict[str, Any]()
            X = given["X"]
            if given.get("observed") is not None:
                X, traced["observed"], _ = gaps.check(X, given["observed"], given["mask"])
                X = checks.library(X).where(traced["observed"], X, 0)
            X, mask = checks.data(X, given["mask"])
            (k, max_k), (m, n) = checks.cluster_count(given["k"], given["max_k"], mask), X.shape
            for name, default in ((one.name, one.default) for one in own if one.name not in traced):
                if given[name] is None and default is None:
                    static[name] = None
                elif name in ranges:
                    traced[name] = checks.number(name, given[name], ranges[name], X.dtype)
                else:
                    is_flag = isinstance(default, bool)
                    static[name] = bool(given[name]) if is_flag else checks.count(name, given[name])
            needed = int(np.dot(footprint, (n * n, m * n, n * min(m, n)))) * X.dtype.itemsize
            remedy = "use jaxclar.cluster, which needs no n x n matrix"
            memory.require(needed, f"a baseline on {n:,} samples", remedy)
            grain = padding.MEDIUM if n <= _LARGEST_PADDED else None
            named = dict(X=X, mask=mask, k=k, key=checks.random_key(given["key"]), traced=traced)
            named |= dict(max_k=max_k)
            fixed = functools.partial(stage, static=tuple(static.items()))
            return padding.call(fixed, grain, factorises=bool(footprint.factors), **named)

        # Python 3.13 strips the indentation of a docstring, and earlier versions do not.
        text = textwrap.indent(inspect.cleandoc(method.__doc__ or ""), "    ").lstrip()
        call.__doc__ = text.replace("    Args:\n", _FIRST).replace("\n    >>>", _LAST, 1)
        call.__signature__ = signature  # type: ignore[attr-defined]
        return call

    return frame
