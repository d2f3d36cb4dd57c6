"""Samples near known subspaces, in any number."""

from typing import Any

import numpy as np


def subspaces(sizes: list[int], shared: int = 0, corruption: float = 0) -> tuple[Any, Any]:
    """Unit points on subspaces of dimension 6 in 100, with noise of length 0.2, in float32.

    All the subspaces meet in `shared` dimensions.
    """
    rng, truth = np.random.default_rng(0), np.repeat(range(len(sizes)), sizes)
    common = rng.normal(size=(100, shared))
    X = rng.standard_normal((100, len(truth)), np.float32)
    X *= 0.02
    for end, size in zip(np.cumsum(sizes), sizes, strict=True):
        basis = np.linalg.qr(np.hstack([common, rng.normal(size=(100, 6 - shared))]))[0]
        weights = rng.normal(size=(6, size))
        X[:, end - size : end] += basis @ (weights / np.linalg.norm(weights, axis=0))
    if corruption:
        X += (rng.uniform(size=X.shape) < corruption) * rng.uniform(-1, 1, X.shape)
    return X, truth
