"""The automatic rule without each of its parts. Unlike most studies it imports private names."""

from typing import Any

import jax
import numpy as np
from scipy import sparse

from jaxclar._consensus.rule import BALANCED, PLAIN, ROOTED, Rule
from jaxclar._pipeline.arguments import make_settings
from jaxclar._pipeline.cluster import run


def _without(*views: int) -> Rule:
    return Rule(graphs=tuple(row for row in Rule().graphs if row.view not in views))


VARIANTS: dict[str, dict[str, Any]] = {
    "without the rooted view": {"rule": _without(ROOTED)},
    "without the balanced view": {"rule": _without(BALANCED)},
    "without the plain view": {"rule": _without(PLAIN)},
    "without the cut by eigenvectors": {"rule": Rule(spectral_cuts_vote=False, intersection=0)},
    "without the penalised likelihood": {"rule": Rule(entropy_penalties=(0.0,))},
    "without the plain likelihood": {"rule": Rule(entropy_penalties=(0.75,))},
    "without the vote": {"rule": Rule(rounds=0)},
    "without the vote of Z": {"rule": Rule(weight_of_z=0)},
    "without the test for intersection": {"rule": Rule(intersection=0)},
    "with a ridge filter in place of LogDet": {"rank": "fro"},
}


def variant_labels(name: str, X: Any, k: int, key: int) -> np.ndarray:
    """Return the labels that a variant gives the columns of finite data."""
    X, mask = X.tocsc() if sparse.issparse(X) else X, np.ones(X.shape[1], bool)
    named = dict(VARIANTS[name])
    rule = named.pop("rule", Rule())
    settings = make_settings(X, mask, k, key=jax.random.key(key), **named)
    return np.asarray(run(X, mask, settings.replace(rule=rule)).labels)
