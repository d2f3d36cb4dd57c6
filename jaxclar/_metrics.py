"""Scoring labels against the truth."""

import numpy as np
from jax.typing import ArrayLike

from jaxclar._consensus.labels import adjusted_rand


def _contingency(truth: np.ndarray, labels: np.ndarray) -> np.ndarray:
    plain = (A.astype(str) if A.dtype == object else A for A in (truth, labels))
    rows, columns = (np.unique(values, return_inverse=True)[1] for values in plain)
    overlap = np.zeros((rows.max() + 1, columns.max() + 1), int)
    np.add.at(overlap, (rows, columns), 1)
    return overlap


def nmi_and_ari(truth: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    """Return the mutual information over the mean entropy, and the adjusted Rand index."""
    overlap, n = _contingency(truth, labels), len(truth)
    counts = overlap[overlap > 0], overlap.sum(axis=0), overlap.sum(axis=1)
    joint, first, second = (-np.sum(one / n * np.log(one / n)) for one in counts)
    nmi = max(2 - 2 * joint / (first + second), 0) if first + second else 1
    return float(nmi), adjusted_rand(overlap)


def clustering_error(truth: ArrayLike, labels: ArrayLike, mask: ArrayLike | None = None) -> float:
    """Return the fraction of samples in the wrong cluster, under the best matching of the clusters.

    Labels may be any numbers or strings, and the two sides may differ in their number of
    clusters. Samples where `mask` is false are left out. It runs on the host, not under `jit`.

    Args:
        truth: (n,), the true labels.
        labels: (n,), those that were found.
        mask: (n,), true for the samples that count.

    Returns:
        A number from 0 to 1.

    Raises:
        ValueError: if the lengths differ, or a label is NaN.

    >>> clustering_error(["a", "a", "b", "b"], [1, 1, 0, 1])
    0.25
    """
    from scipy.optimize import linear_sum_assignment  # slow to import, and only needed here

    expected, found = np.asarray(truth), np.asarray(labels)
    if expected.ndim != 1 or expected.shape != found.shape:
        raise ValueError(
            "truth and labels must be vectors of one length, "
            f"got shapes {expected.shape} and {found.shape}"
        )
    if mask is not None:
        used = np.asarray(mask, bool)
        if used.shape != expected.shape:
            raise ValueError(f"mask must have shape {expected.shape}, got {used.shape}")
        expected, found = expected[used], found[used]
    if expected.size == 0:
        raise ValueError("truth and labels are empty")
    for name, values in (("truth", expected), ("labels", found)):
        if (values != values).any():
            raise ValueError(f"{name}[{(values != values).argmax()}] is NaN")
    overlap = _contingency(expected, found)
    matched = overlap[linear_sum_assignment(overlap, maximize=True)].sum()
    return float((expected.size - matched) / expected.size)
