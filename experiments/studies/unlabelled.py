"""Features trained without labels, on sets of the suite."""

from typing import Any

import numpy as np
import pandas as pd
from jax import Array
from scipy import sparse

import jaxclar
from examples.unlabelled import effective_rank, principal_components, train
from experiments.context import Context
from experiments.data import suite

_SETS = "mnist_test", "usps_1000", "fashion_3000", "optdigits", "umist", "isolet", "har_735"
_SETS += "agnews", "amazon_googlenet", "pbmc68k_reduced"  # type: ignore[assignment]
_MOST_SAMPLES = 800


def _self_expression(F: Array) -> Array:
    """Return the graph of the features' own Z, through which the gradient passes."""
    return jaxclar.affinity(jaxclar.solve(F, 1.0, exact=True), keep=10)


def _on(context: Context, name: str) -> list[dict[str, Any]]:
    data, k = suite.load(context.data, name), suite.SETS[name].size[2]
    kept = np.random.default_rng(0).permutation(data.X.shape[0])[:_MOST_SAMPLES]
    X = (data.X[kept].toarray() if sparse.issparse(data.X) else data.X[kept]).T.astype(np.float32)
    W, inputs, steps = (
        jaxclar.cluster(X, k).affinity,
        principal_components(X),
        5 if context.quick else 200,
    )
    features = {
        "as given": X,
        "fixed neighbours": train(inputs, lambda _: W, steps),
        "self-expression": train(inputs, _self_expression, steps),
    }
    rows = []
    for way, F in features.items():
        error = jaxclar.clustering_error(data.truth[kept], jaxclar.cluster(F, k).labels)
        rows.append(dict(set=name, features=way, error=100 * error, rank=effective_rank(F)))
    return rows


def unlabelled(context: Context) -> None:
    """Write the error of the defaults, and the effective rank, for each kind of features."""
    names = _SETS[1:2] if context.quick else _SETS
    context.write("unlabelled", pd.DataFrame([row for name in names for row in _on(context, name)]))
