"""Where the data are a mixture of Gaussians in a few directions, let that mixture decide.

Graphs lose to it where such clusters touch: blobs that overlap, and subspaces that cross. A mixture
also fits data that are none, and then cuts them badly. So it must show that it describes them.
"""

from typing import NamedTuple

import numpy as np

from jaxclar._arrays import draws
from jaxclar._arrays.numerics import eigh, squares
from jaxclar._consensus.apart import MOST_MEANS, balls, k_means
from jaxclar._consensus.labels import Labels, members

_FITTED = 2048  # samples
_ROUNDS, _SETTLED = 30, 3e-3  # of expectation and maximisation; the second is in nats a sample
# Samples for each cluster, to tell its shape from. Without a gap in the spectrum it takes more.
_FEWEST, _FEWEST_WITHOUT_GAP = 15, 40
_FLAT = 0.1  # the most that the variances of noise differ beyond chance, as a squared share
_WIDEST = 1.5  # the most variance that blobs have among their centres, over that of the noise
_GAUSSIAN = 0.1  # the most that the kurtosis differs from a Gaussian's, as a share of it
_DISTINCT = 0.9  # the least mean probability of a sample's own cluster
_OUTLIERS, _OUTLYING = 0.02, 3  # their expected share, and their spread over that of the data
_APART = 2  # deviations of a blob, within which no other has its centre


class Mixture(NamedTuple):
    """Gaussians, each with its own covariance, for centred points whose variances are 1."""

    means: np.ndarray  # (k, d)
    whitening: np.ndarray  # (k, d, d)
    log_heights: np.ndarray  # (k,), of the weighted densities at the means

    def squared_distances(self, points: np.ndarray) -> np.ndarray:
        """Return Mahalanobis's, (k, n)."""
        white = (points - self.means[:, None]) @ self.whitening
        return np.vecdot(white, white)

    def posterior(self, points: np.ndarray) -> tuple[np.ndarray, float]:
        """Return each cluster's probability at each point, (k, n), and the mean log-likelihood.

        The rest of the probability is that of outliers, which would else claim a cluster.
        """
        logs = self.log_heights[:, None] - self.squared_distances(points) / 2
        height = np.log(_OUTLIERS) - points.shape[1] * np.log(_OUTLYING)
        outlying = height - squares(points, 1) / (2 * _OUTLYING**2)
        top = np.maximum(logs.max(axis=0), outlying)
        densities = np.exp(logs - top)
        total = densities.sum(axis=0) + np.exp(outlying - top)
        return densities / total, float(np.mean(np.log(total) + top))


def _maximise(points: np.ndarray, shares: np.ndarray) -> Mixture:
    """Fit a Gaussian to each row of weights. A small cluster's covariance leans on the others'."""
    (n, d), sizes = points.shape, shares.sum(axis=1) + 1e-9
    means = shares @ points / sizes[:, None]
    offsets = points - means[:, None]
    scatters = (offsets * shares[:, :, None]).mT @ offsets
    borrowed = d / 2  # samples
    pooled = scatters.sum(axis=0) / n
    covariances = (scatters + borrowed * pooled) / (sizes[:, None, None] + borrowed)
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
    if shares.sum(axis=1).min() < _FEWEST or shares.max(axis=0).mean() < _DISTINCT:
        return False
    second, fourth = (np.average(distances**power, weights=shares) for power in (1, 2))
    return abs(fourth / second**2 / (1 + 2 / points.shape[1]) - 1) < _GAUSSIAN


def _are_blobs(mixture: Mixture) -> bool:
    """Return whether each Gaussian has a place of its own, as one of scattered outliers has not."""
    between = mixture.squared_distances(mixture.means)
    return bool((between[~np.eye(len(between), dtype=bool)] > _APART**2).all())


def _within(points: np.ndarray, labels: Labels) -> float:
    """Return the variance inside the clusters, in the mean over the directions."""
    return float(np.mean((points - balls(points, labels)[0][labels]) ** 2))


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
    if not variances[0] > 0:
        return None
    width = signal or max(k - 1, 2)
    if len(variances) <= width + 1:  # One direction alone cannot be told from noise.
        width = len(variances)
    elif not (signal or _are_noise(variances[width:], len(points))):
        return None
    components = points @ directions[:, :width]
    white = components / (components.std(axis=0) + 1e-3 * np.sqrt(variances[0]))
    some = white[index]
    blobs = k_means(components[index], k)
    starts = [labels[index], blobs]
    if signal:  # Its weaker directions may be those that tell the clusters apart.
        starts.append(k_means(some, k))
    elif width < len(variances) and _within(components[index], blobs) > _WIDEST * variances[width]:
        return None  # The leading directions hold more than centres, as the lighting of faces does.
    best = max((_fit(some, start, k) for start in starts), key=lambda fit: fit[0])[1]
    if not ((signal or _are_blobs(best)) and _describes(best, some)):
        return None
    return best.posterior(white)[0]
