"""The automatic rule without each of its parts. Unlike the other studies it imports private names.

The search runs once. Each variant then votes on a part of the same pool of candidates.
"""

from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxclar
from jaxclar._base.checks import is_concrete
from jaxclar._rule import search, sources
from jaxclar._rule.candidates import Pool
from jaxclar._rule.poll import Poll, Regression

# The kind of each of the pool's graphs; the kinds, and each graph's cuts, that a variant keeps.
_SIGNED = [view.__name__ for view, ranks in sources.SIGNED_RANKS.items() for _ in ranks]
_GRAPHS = {
    "without the rooted view": ["subspace", "balanced"],
    "without the balanced view": ["subspace", "rooted"],
    "without either view": ["subspace"],
    "without the subspace graphs": ["balanced", "rooted"],
}
_CUTS = {"without the cut by eigenvectors": [1], "without the cut by likelihood": [0]}
_POLLS = {
    "without the vote": Poll(np.int32(0)),
    "without its second start": Poll(powers=np.full(2, 0.5, np.float32)),
}
_CROSSING = "without the test for crossing"
VARIANTS = (
    *_GRAPHS,
    *_CUTS,
    "without the vote of Z",
    "without the weights by gap",
    *_POLLS,
    _CROSSING,
)


def _variants(pool: Pool, voters: Any, Z: Regression, max_k: int) -> Iterator[tuple[str, Any]]:
    """Parts are left out by giving them no weight, so that all the variants share one program."""
    graphs, cuts = pool.candidates.shape[:2]
    kinds = ["subspace"] * (graphs - len(_SIGNED)) + _SIGNED
    for name in VARIANTS:
        kept = np.outer(
            np.isin(kinds, _GRAPHS.get(name, kinds)),
            np.isin(range(cuts), _CUTS.get(name, range(cuts))),
        )
        kept &= voters if name != _CROSSING and (kept & voters).any() else True
        weighed = pool._replace(gap=np.ones_like(pool.gap)) if "gap" in name else pool  # type: ignore[arg-type]
        is_silent = name == "without the vote of Z" or "rooted" not in _GRAPHS.get(name, kinds)
        regression = Z._replace(say=Z.say * (not is_silent))
        poll = _POLLS.get(name, Poll())
        yield name, search.vote(weighed, kept, Z=regression, poll=poll, max_k=max_k)


def cluster_with_variants(X: Any, k: int, key: int) -> tuple[Any, dict[str, np.ndarray]]:
    """The result of `cluster`, and the labels of each variant. All agree if no vote was held."""
    with mock.patch.object(search, "vote", wraps=search.vote) as spy:
        found = jaxclar.cluster(X, k, key=jax.random.key(key))
    # The calls that only compile ahead have tracers for arguments.
    held = [call for call in spy.call_args_list if is_concrete(call.args[0].pieces)]
    if not held:
        return found, dict.fromkeys(VARIANTS, np.asarray(found.labels))
    original = np.asarray(found._fitted.samples.original)[: X.shape[1]]
    (pool, voters), named = held[-1].args, held[-1].kwargs
    variants = _variants(pool, np.asarray(voters), named["Z"], named["max_k"])
    return found, {name: np.maximum(np.asarray(labels)[original], 0) for name, labels in variants}
