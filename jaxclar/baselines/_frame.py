"""The one frame of the baselines. A method gives an affinity, and the frame does all the rest."""

import functools
import inspect
import textwrap
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxclar._graph.anchors import AnchorGraph
from jaxclar._graph.edges import Edges
from jaxclar._graph.ncut import N_INIT, cut, k_in_range, ncut, seeding_draws
from jaxclar._runtime import memory, padding
from jaxclar._runtime.compilation import compiled
from jaxclar._status import Status, failed, first_status
from jaxclar._validation import checks, gaps


class BaselineClustering(NamedTuple):
    """The result of a baseline.

    Attributes:
        labels: (n,), the cluster of each sample; -1 on padding, and everywhere after a failure.
        affinity: (n, n), the graph that was cut. An anchor model gives an `AnchorGraph`.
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
    """What a method is given. It may have been padded, and every array in it may be traced.

    Attributes:
        X: (m, n), the data. Its padding is zero.
        mask: (n,), true for samples and false for padding.
        k: the number of clusters.
        key: seeds the cut, and any draw.
        status: a failure if traced input is bad, in which case X is zero.
        max_k: a static bound on k.
        starts: the rows of X at which its second and later views start.
    """

    X: Array
    mask: Array
    k: Array
    key: Array
    status: Array
    max_k: int
    starts: tuple[int, ...] = ()

    @property
    def views(self) -> list[Array]:
        """The views that X stacks."""
        return jnp.split(self.X, self.starts)

    def zeros(self, *shape: int) -> Array:
        """Return zeros in the precision of X.

        Args:
            *shape: their shape.
        """
        return jnp.zeros(shape, self.X.dtype)

    def draw(self, count: int) -> Array:
        """Return samples that the key draws, as columns. Padding changes only how many are zero.

        Args:
            count: how many, up to half of the samples.
        """
        count, places = max(min(count, len(self.mask) // 2), 1), jnp.cumsum(self.mask)
        clocks = jax.vmap(
            lambda i: jax.random.uniform(jax.random.fold_in(self.key, i), (), np.float32)
        )(places)
        chosen = lax.top_k(jnp.where(self.mask, clocks, -1), count)[1]
        return jnp.where(
            jnp.arange(count)[None] < jnp.maximum(places[-1] // 2, 1), self.X[:, chosen], 0
        )

    def cut(self, W: Any) -> Array:
        """Return the labels that `ncut` gives.

        Args:
            W: an affinity.
        """
        return ncut(W, self.k, key=self.key, mask=self.mask, max_k=self.max_k)


class Affinity(NamedTuple):
    """What a method gives."""

    W: Array | Edges | AnchorGraph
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
_PADDED = {"X": "mn", "mask": "n", "traced.observed": "mn"}
_CROPPED = {"labels": "n", "affinity": "nn", "affinity.factor": "nn", "Z": "nn", "E": "mn"}
_DATA = "X: the data, (m, n), with samples as columns."
_VIEWS = "views: a list of matrices, each (its features, n), with the same samples as columns."
_FIRST = f"""    Args:
        {_DATA}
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


def _dense(A: Any, bad: Array, symmetric: bool) -> Any:
    """Return edges as a matrix, and all else as it is, but NaN after a failure."""
    if not isinstance(A, Edges):
        return jax.tree.map(lambda part: jnp.where(bad, jnp.nan, part), A)
    own = jnp.arange(len(A.ends))[:, None]
    whole = jnp.full(A.shape, jnp.where(bad, jnp.nan, 0), A.dtype).at[A.ends, own].add(A.weights)
    return whole.at[own, A.ends].add(A.weights) if symmetric else whole


def _weights(W: Any, mask: Array) -> tuple[Array, Callable[[Array], Any]]:
    """Return the weights of a graph without those on padding, and what makes a graph of such."""
    if isinstance(W, AnchorGraph):
        return jnp.where(mask[None, :], W.factor, 0), AnchorGraph
    if isinstance(W, Edges):
        is_real = mask[:, None] & mask[W.ends]
        return jnp.where(is_real, W.weights, 0), functools.partial(Edges, W.ends)
    return jnp.where(mask[:, None] & mask[None, :], W, 0), lambda new: new


def _cut(found: Affinity, task: Task) -> BaselineClustering:
    mask, status = task.mask, found.status
    if status is None:
        status = first_status((failed(task.status), task.status), default=Status.CONVERGED)
    weights, graph_of = _weights(found.W, mask)
    lost = ~jnp.isfinite(weights).all() & ~failed(status)
    status = first_status((lost, Status.DIVERGED), default=status)
    bad, draws = failed(status), seeding_draws(task.key, task.max_k, N_INIT)
    W = graph_of(jnp.where(bad, 0, weights))
    return BaselineClustering(
        labels=jnp.where(bad, -1, cut(W, mask, task.k, draws, found.random_walk)),
        affinity=_dense(W, bad, symmetric=True),
        Z=_dense(found.Z, bad, symmetric=False),
        E=_dense(found.E, bad, symmetric=False),
        n_iter=jnp.asarray(found.n_iter, jnp.int32),
        converged=status == int(Status.CONVERGED),
        status=status,
    )


def _common(
    X: ArrayLike, k: ArrayLike, *, key: Any = None, mask: Any = None, max_k: int | None = None
) -> None:
    """Hold the parameters that all baselines have."""


def baseline(
    footprint: Footprint, views: bool = False, quickly: bool = False, /, **ranges: checks.Range
) -> Callable[[Any], Baseline]:
    """Turn `method(task, **settings)` into a function that is called like `cluster`.

    The settings that have `ranges` are traced numbers. The others are static flags and counts.
    With `views` the data may be a list of matrices. `quickly` is as in `compiled`.
    """

    def frame(method: Callable[..., Affinity]) -> Baseline:
        own = list(inspect.signature(method).parameters.values())[1:]
        common = list(inspect.signature(_common).parameters.values())
        data = "views" if views else "X"
        parameters = [common[0].replace(name=data), common[1], *own, *common[2:]]
        signature = inspect.Signature(parameters, return_annotation=BaselineClustering)

        @functools.partial(compiled, quickly=quickly)
        def stage(
            X: Array,
            mask: Array,
            k: Array,
            key: Array,
            traced: Any,
            *,
            max_k: int,
            static: Any,
            starts: Any,
        ) -> BaselineClustering:
            sound = k_in_range(k, max_k, mask)
            for name in ranges.keys() & traced.keys():
                sound &= ranges[name].holds(traced[name])
            X, status = checks.screen(X, mask, sound)
            task = Task(X, mask, k, key, status, max_k, starts)
            return _cut(method(task, **traced, **dict(static)), task)

        def check_settings(given: dict[str, Any], dtype: Any) -> tuple[dict[str, Any], ...]:
            """Return those of the method's own settings that are traced, and the static ones."""
            traced, static = dict[str, Any](), dict[str, Any]()
            for name, default in ((one.name, one.default) for one in own if one.name in given):
                if given[name] is None and default is None:
                    static[name] = None
                elif name in ranges:
                    traced[name] = checks.number(name, given[name], ranges[name], dtype)
                elif isinstance(default, bool):
                    static[name] = bool(given[name])
                elif name != "observed":
                    static[name] = checks.count(name, given[name])
            return traced, static

        @functools.wraps(method)
        def call(*args: Any, **kwargs: Any) -> BaselineClustering:
            bound = signature.bind(*args, **kwargs)
            bound.apply_defaults()
            given, traced = bound.arguments, dict[str, Any]()
            X, starts = checks.stacked_views(given[data]) if views else (given[data], ())
            if given.get("observed") is not None:
                X, traced["observed"], _ = gaps.check(X, given["observed"], given["mask"])
                X = checks.library(X).where(traced["observed"], X, 0)
            X, mask = checks.data(X, given["mask"])
            (k, max_k), (m, n) = checks.cluster_count(given["k"], given["max_k"], mask), X.shape
            numbers, static = check_settings(given, X.dtype)
            traced |= numbers
            needed = int(np.dot(footprint, (n * n, m * n, n * min(m, n)))) * X.dtype.itemsize
            remedy = "use jaxclar.cluster, which needs no n x n matrix"
            memory.require(needed, f"a baseline on {n:,} samples", remedy)
            grain = (
                padding.MEDIUM if n <= _LARGEST_PADDED and footprint.square and not views else None
            )
            named = dict(X=X, mask=mask, k=k, key=checks.random_key(given["key"]), traced=traced)
            named |= dict(max_k=max_k)
            fixed = functools.partial(stage, static=tuple(static.items()), starts=starts)
            return padding.call(
                fixed, grain, _PADDED, _CROPPED, factorises=bool(footprint.factors), **named
            )

        # Python 3.13 strips the indentation of a docstring, and earlier versions do not.
        text = textwrap.indent(inspect.cleandoc(method.__doc__ or ""), "    ").lstrip()
        call.__doc__ = text.replace(
            "    Args:\n", _FIRST.replace(_DATA, _VIEWS if views else _DATA)
        ).replace("\n    >>>", _LAST, 1)
        vars(call).update(__signature__=signature, _check_settings=check_settings)
        return call

    return frame
