"""The automatic rule without each of its parts. Unlike the other studies it imports private names.

The search runs once. Each variant then votes on a part of the same pool of candidates.
"""

from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxclar
from jaxclar._rule import search, sources
from jaxclar._rule.candidates import Pool
from jaxclar._rule.consensus import VOTES

# The kind of each of the pool's graphs; the kinds, and each graph's cuts, that a variant keeps.
_KINDS = ["subspace"] * 2 + [
    view.__name__ if view else "plain"
    for view, ranks in sources.SIGNED_RANKS.items()
    for _ in ranks
]
_GRAPHS = {
    "without the rooted view": ["subspace", "plain", "balanced"],
    "without the balanced view": ["subspace", "plain", "rooted"],
    "without either view": ["subspace", "plain"],
    "without the two subspace graphs": ["plain", "rooted", "balanced"],
    "without the signed graphs": ["subspace"],
}
_CUTS = {
    "without the cut by eigenvectors": [1, 2],
    "without the plain likelihood": [0, 2],
    "without the charged likelihood": [0, 1],
    "without either likelihood": [0],
}
_CROSSING = "without the test for crossing"
VARIANTS = (*_GRAPHS, *_CUTS, "without the weights by gap", "without the vote", _CROSSING)


def _variants(pool: Pool, voters: Any, max_k: int) -> Iterator[tuple[str, Any]]:
    """Parts are left out by giving them no weight, so that all the variants share one program."""
    cuts = pool.candidates.shape[1]
    for name in VARIANTS:
        kept = np.outer(
            np.isin(_KINDS, _GRAPHS.get(name, _KINDS)),
            np.isin(range(cuts), _CUTS.get(name, range(cuts))),
        )
        kept &= voters if name != _CROSSING and (kept & voters).any() else True
        rounds = np.int32(0 if name == "without the vote" else VOTES)
        weighed = pool._replace(gap=np.ones_like(pool.gap)) if "gap" in name else pool  # type: ignore[arg-type]
        yield name, search.vote(weighed, kept, rounds=rounds, max_k=max_k)


def cluster_with_variants(X: Any, k: int, key: int) -> tuple[Any, dict[str, np.ndarray]]:
    """The result of `cluster`, and the labels of each variant. All agree if no vote was held."""
    with mock.patch.object(search, "vote", wraps=search.vote) as spy:
        found = jaxclar.cluster(X, k, key=jax.random.key(key))
    if not spy.called:
        return found, dict.fromkeys(VARIANTS, np.asarray(found.labels))
    original = np.asarray(found._fitted.samples.original)[: X.shape[1]]
    pool, voters = spy.call_args.args
    variants = _variants(pool, np.asarray(voters), spy.call_args.kwargs["max_k"])
    return found, {name: np.maximum(np.asarray(labels)[original], 0) for name, labels in variants}
