"""What each part of the automatic rule earns, and whether its weights carry over to other kinds.

It takes the rule apart, so unlike the other studies it imports private stages.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxclar
from experiments.context import Context
from jaxclar._auto import candidates, path, rule, scoring
from jaxclar._base import padding
from jaxclar._runtime.host import one_blas_thread
from jaxclar._solver.solve import check_settings
from jaxclar._stages.plan import Frame
from jaxclar._stages.samples import prepare

_TERMS = ("tightness", "sizes", "gap", "coding")
_terms = jax.jit(scoring.terms, static_argnums=3)


def _candidates(X: np.ndarray, truth: np.ndarray) -> pd.DataFrame:
    """Every candidate's error and terms. Here even large sets get all the graphs in full."""
    count, n = len(np.unique(truth)), len(truth)
    k, bound, shape = (
        np.int32(count),
        padding.cluster_bound(count),
        padding.padded_shape(X.shape, padding.COARSE),
    )
    given: Any = padding.pad(X, shape), np.arange(shape[1]) < n, k
    samples = prepare(given[0], given[1], given[2], Frame(affine=False, unit=True, diagonal=True))
    numbers, options = check_settings(X.dtype, (1, 0.4, 1.1, 1e-5), "fro", "logdet", 100)
    K = path.trace_path(
        samples, np.array(rule.RULE.ranks, np.float32), k, numbers, samples.status, options
    ).K
    assert samples.basis is not None
    recipes, zero = rule.for_path(True, shape[1]), jax.device_put(np.uint32(0))
    effort = candidates.Effort(given[2], candidates.vector_count(k), zero, np.int32(4))
    pool = candidates.propose(
        K._replace(V=samples.basis.V), samples.active, recipes, effort, bound, 2.0
    )
    terms = _terms(pool, scoring.evidence(samples, k, bound), k, bound)
    labels = np.asarray(pool.labels).reshape(-1, shape[1])[:, np.asarray(samples.original)[:n]]
    columns = {name: np.repeat(column, 2) for name, column in recipes._asdict().items()}
    columns |= {name: np.ravel(values) for name, values in terms.items()}
    errors = [100 * jaxclar.clustering_error(truth, row) for row in labels]
    return pd.DataFrame(columns).assign(second=np.arange(len(labels)) % 2 == 1, error=errors)


def _winners(pools: pd.DataFrame, weights: Any = (1, 1, 1, 1)) -> pd.DataFrame:
    """The winner of each problem."""
    score = pools[list(_TERMS)] @ np.array(weights)
    return pools.loc[score.groupby(pools["problem"]).idxmin()]


def _variants(pools: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    yield "the whole rule", _winners(pools)
    for term in _TERMS:
        yield f"without the term for {term}", _winners(pools, [term != t for t in _TERMS])
    yield "without the second cut", _winners(pools[~pools["second"]])
    yield "without the flat graph", _winners(pools[~pools["flat"]])
    yield "without the whole affinities", _winners(pools[pools["neighbours"] > 0])
    yield "without the graphs of 32 neighbours", _winners(pools[pools["neighbours"] != 32])

    # Refit the weights, by factors of 1/4 to 4, on all kinds but the one that is then scored.
    grid = itertools.product([1], *[(0.25, 0.5, 1, 2, 4)] * 3)
    tried, held = [_winners(pools, weights) for weights in grid], []
    for kind in pools["kind"].unique():
        losses = [one[one["kind"] != kind].groupby("set")["error"].mean().mean() for one in tried]
        best = tried[int(np.argmin(losses))]
        held.append(best[best["kind"] == kind])
    yield "weights refitted with each kind held out", pd.concat(held)
    yield "the best candidate, by the labels", pools.loc[pools.groupby("problem")["error"].idxmin()]


def ablation(context: Context) -> None:
    """The mean error of each variant, on the suite, each of its kinds, and the paper's data."""
    with one_blas_thread():
        pools = pd.concat(
            [
                _candidates(X.astype(np.float32), truth).assign(problem=index, set=name, kind=kind)
                for index, (name, kind, X, truth) in enumerate(context.labelled())
            ],
            ignore_index=True,
        )
    rows = []
    for variant, winners in _variants(pools):
        suite = winners[winners["set"] != winners["kind"]]["error"].mean()
        kinds = winners.groupby("kind", sort=False)["error"].mean()
        rows.append({"variant": variant, "suite": suite, **kinds})
    context.write("ablation", pd.DataFrame(rows))
