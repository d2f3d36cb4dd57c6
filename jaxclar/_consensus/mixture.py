"""Where the data are a mixture of Gaussians in a few directions, let that mixture decide.

Graphs lose to it where such clusters touch: blobs that overlap, and subspaces that cross. A mixture
also fits data that are none, and then cuts them badly. So it must show that it describes them.
"""

from typing import NamedTuple

import numpy as np

from jaxclar._arrays import draws
from jaxclar._arrays.numerics import eigh
from jaxclar._consensus.apart import MOST_MEANS, k_means
from jaxclar._consensus.labels import Labels, members

_FITTED = 2048  # samples
_ROUNDS, _SETTLED = 30, 1e-3  # of expectation and maximisation; the second is in nats a sample
# Samples for each cluster, to tell its shape from. Without a gap in the spectrum it takes more.
_FEWEST, _FEWEST_WITHOUT_GAP = 15, 40
_FLAT = 0.1  # the most that the variances of noise differ beyond chance, as a squared share
_GAUSSIAN = 0.1  # the most that the kurtosis differs from a Gaussian's, as a share of it
_DISTINCT = 0.9  # the least mean probability of a sample's own cluster


class Mixture(NamedTuple):
    """Gaussians, each with its own covariance."""

    means: np.ndarray  # (k, d)
    whitening: np.ndarray  # (k, d, d)
    log_heights: np.ndarray  # (k,), of the weighted densities at the means

    def squared_distances(self, points: np.ndarray) -> np.ndarray:
        """Return Mahalanobis's, (k, n)."""
        white = (points - self.means[:, None]) @ self.whitening
        return np.vecdot(white, white)

    def posterior(self, points: np.ndarray) -> tuple[np.ndarray, float]:
        """Return each cluster's probability at each point, (k, n), and the mean log-likelihood."""
        logs = self.log_heights[:, None] - self.squared_distances(points) / 2
        densities = np.exp(logs - logs.max(axis=0))
        total = densities.sum(axis=0)
        return densities / total, float(np.mean(np.log(total) + logs.max(axis=0)))


def _maximise(points: np.ndarray, shares: np.ndarray) -> Mixture:
    """Fit a Gaussian to each row of weights. A small cluster's covariance leans on the others'."""
    (n, d), sizes = points.shape, shares.sum(axis=1) + 1e-9
    means = shares @ points / sizes[:, None]
    offsets = points - means[:, None]
    scatters = (offsets * shares[:, :, None]).mT @ offsets
    borrowed = d / 2  # samples
    covariances = (scatters + borrowed * scatters.sum(axis=0) / n) / (sizes + borrowed)[
        :, None, None
    ]
    roots = np.linalg.cholesky(covariances + 1e-6 * np.eye(d))
    log_heights = np.log(sizes / n) - np.log(roots.diagonal(0, 1, 2)).sum(axis=1)
    return Mixture(means, np.linalg.inv(roots).mT, log_heights)


def _fit(points: np.ndarray, labels: Labels, k: int) -> tuple[float, Mixture]:
    """Return the log-likelihood that the iteration reaches from some labels, and its mixture."""
    shares, likelihood = members(labels, k).toarray().T, -np.inf
    for _ in range(_ROUNDS):
        mixture, before = _maximise(points, shares), likelihood
        shares, likelihood = mixture.posterior(points)
        if likelihood < before + _SETTLED:
            break
    return likelihood, mixture


def _describes(mixture: Mixture, points: np.ndarray) -> bool:
    """Return whether the clusters are distinct, with the kurtosis of Gaussians (Mardia, 1970)."""
    shares, distances = mixture.posterior(points)[0], mixture.squared_distances(points)
    second, fourth = ((shares * distances**power).sum(axis=0).mean() for power in (1, 2))
    kurtosis = fourth / second**2 / (1 + 2 / points.shape[1])
    return abs(kurtosis - 1) < _GAUSSIAN and shares.max(axis=0).mean() > _DISTINCT


def _are_noise(variances: np.ndarray, n: int) -> bool:
    """Return whether principal components are as equal as those of n samples of white noise."""
    return variances.var() <= (_FLAT + len(variances) / n) * variances.mean() ** 2


def by_a_mixture(points: np.ndarray, labels: Labels, signal: int) -> np.ndarray | None:
    """Return the probabilities, (k, n), under a mixture that describes the rows; else None.

    It starts from these labels, and from k-means. It lives in the `signal` directions that the data
    lie near. If that is 0, it lives in those that k centres span, and all others must be noise.
    """
    k, index = int(labels.max()) + 1, draws.subset(np.ones(len(points), bool), _FITTED)
    fewest = _FEWEST if signal else _FEWEST_WITHOUT_GAP
    if not 1 < k <= min(MOST_MEANS, len(index) / fewest) or signal > points.shape[1]:
        return None
    points = points - points.mean(axis=0, dtype=float)
    variances, directions = eigh(points.T @ points / len(points))
    width = signal or max(k - 1, 2)
    if len(variances) <= width + 1:  # One direction alone cannot be told from noise.
        width = len(variances)
    elif not (signal or _are_noise(variances[width:], len(points))):
        return None
    points = points @ directions[:, :width] / np.sqrt(variances[0])
    some = points[index]
    whitened = some / (some.std(axis=0) + 1e-3)
    starts = labels[index], k_means(some, k), k_means(whitened, k)
    best = max((_fit(some, start, k) for start in starts), key=lambda fit: fit[0])[1]
    probabilities = best.posterior(points)[0]
    uses_all = len(np.unique(probabilities.argmax(axis=0))) == k
    return probabilities if uses_all and _describes(best, some) else None
