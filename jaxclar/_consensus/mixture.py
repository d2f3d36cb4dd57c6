"""Where the data are a mixture of Gaussians in a few directions, let that mixture decide.

Graphs lose to it where such clusters touch: blobs that overlap, and subspaces that cross. A mixture
also fits data that are none, and then cuts them badly. So it must show that it describes them.
"""

from typing import NamedTuple

import numpy as np

from jaxclar._arrays import draws
from jaxclar._arrays.numerics import eigh, squares
from jaxclar._consensus.apart import balls, k_means
from jaxclar._consensus.labels import Labels, members

_FITTED = 2048  # samples
_ROUNDS, _SETTLED = 30, 3e-3  # of expectation and maximisation; the second is in nats a sample
# Samples for each cluster, to tell its shape from. Without a gap in the spectrum it takes more.
_FEWEST, _FEWEST_WITHOUT_GAP = 15, 40
_SAMPLES_A_DIRECTION = 4  # in each cluster, to tell whether all have one shape
_RESTARTS = 3, 10  # of k-means, which gets one for each cluster within these bounds
_MOST_SHAPES = 16  # With more clusters, expectation and maximisation seldom finds its best.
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

    def most_likely(self, points: np.ndarray) -> Labels:
        """Return each point's cluster."""
        return (self.log_heights[:, None] - self.squared_distances(points) / 2).argmax(axis=0)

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


class Fit(NamedTuple):
    """A mixture, and the mean log-likelihood of the points under it."""

    mixture: Mixture
    likelihood: float


def _maximise(points: np.ndarray, shares: np.ndarray, one_shape: bool) -> Mixture:
    """Fit a Gaussian to each row of weights. A small cluster's covariance leans on the others'."""
    (n, d), sizes = points.shape, shares.sum(axis=1) + 1e-9
    means = shares @ points / sizes[:, None]
    offsets = points - means[:, None]
    scatters = (offsets * shares[:, :, None]).mT @ offsets
    borrowed = d / 2  # samples
    pooled = scatters.sum(axis=0) / n
    covariances = (scatters + borrowed * pooled) / (sizes[:, None, None] + borrowed)
    if one_shape:
        covariances[:] = pooled
    roots = np.linalg.cholesky(covariances + 1e-6 * np.eye(d))
    log_heights = np.log(sizes / n) - np.log(roots.diagonal(0, 1, 2)).sum(axis=1)
    return Mixture(means, np.linalg.inv(roots).mT, log_heights)


def fit(points: np.ndarray, labels: Labels, k: int, one_shape: bool) -> Fit:
    """Run expectation and maximisation from some labels."""
    shares, likelihood = members(labels, k).toarray().T, -np.inf
    for _ in range(_ROUNDS):
        mixture, before = _maximise(points, shares, one_shape), likelihood
        shares, likelihood = mixture.posterior(points)
        if likelihood < before + _SETTLED:
            break
    return Fit(mixture, likelihood)


def _best_fit(points: np.ndarray, starts: list[Labels], k: int, one_shape: bool) -> Fit:
    return max((fit(points, one, k, one_shape) for one in starts), key=lambda one: one.likelihood)


def _are_distinct(mixture: Mixture, points: np.ndarray) -> bool:
    """Return whether each cluster has enough samples, and those are seldom in doubt."""
    shares = mixture.posterior(points)[0]
    return shares.sum(axis=1).min() >= _FEWEST and shares.max(axis=0).mean() >= _DISTINCT


def _are_gaussian(mixture: Mixture, points: np.ndarray) -> bool:
    """Return whether the clusters have the kurtosis of Gaussians (Mardia, 1970)."""
    shares, distances = mixture.posterior(points)[0], mixture.squared_distances(points)
    second, fourth = (np.average(distances**power, weights=shares) for power in (1, 2))
    n, d = points.shape
    by_chance = 3 * np.sqrt(8 / (d * (d + 2) * n))  # standard errors
    return abs(fourth / second**2 / (1 + 2 / d) - 1) < max(_GAUSSIAN, by_chance)


def _are_blobs(mixture: Mixture) -> bool:
    """Return whether each Gaussian has a place of its own, as one of scattered outliers has not."""
    between = mixture.squared_distances(mixture.means)
    return bool((between[~np.eye(len(between), dtype=bool)] > _APART**2).all())


def _one_shape_is_enough(alike: Fit, free: Fit, points: np.ndarray) -> bool:
    """Return whether a covariance for each cluster gains no more than it may by chance.

    Akaike charges a nat for each parameter. Three standard deviations of the gain come on top.
    """
    (n, d), k = points.shape, len(free.mixture.means)
    parameters = (k - 1) * d * (d + 1) / 2
    return n * (free.likelihood - alike.likelihood) < parameters + 3 * np.sqrt(parameters / 2)


def _is_more_than_one(alike: Fit, points: np.ndarray) -> bool:
    """Return whether some Gaussians of one shape beat a single one, by Schwarz's criterion."""
    (n, d), k = points.shape, len(alike.mixture.means)
    single = fit(points, np.zeros(n, int), 1, one_shape=True)
    return n * (alike.likelihood - single.likelihood) > (k - 1) * (d + 1) * np.log(n) / 2


def _within(points: np.ndarray, labels: Labels) -> float:
    """Return the variance inside the clusters, in the mean over the directions."""
    return float(np.mean((points - balls(points, labels)[0][labels]) ** 2))


def are_noise(variances: np.ndarray, n: int) -> bool:
    """Return whether principal components are as equal as those of n samples of white noise."""
    return variances.var() <= (_FLAT + len(variances) / n) * variances.mean() ** 2


def _has_samples_for_one_shape(n: int, k: int, width: int) -> bool:
    return n >= _SAMPLES_A_DIRECTION * k * max(width, 2)


def _has_samples_for_any_shapes(n: int, k: int, signal: int) -> bool:
    return k <= _MOST_SHAPES and n >= k * (_FEWEST if signal else _FEWEST_WITHOUT_GAP)


def _mixture_of(points: np.ndarray, starts: list[Labels], k: int, signal: int) -> Mixture | None:
    """Return Gaussians that describe some white points, if there are such.

    Those of one shape are blobs however far they overlap. Others could mimic any cloud, and so
    must be distinct.
    """
    (n, width), free = points.shape, _best_fit(points, starts, k, one_shape=False)
    if _has_samples_for_one_shape(n, k, width):
        alike = _best_fit(points, starts, k, one_shape=True)
        is_best = _one_shape_is_enough(alike, free, points) and _is_more_than_one(alike, points)
        uses_all = len(np.unique(alike.mixture.most_likely(points))) == k
        if is_best and uses_all and _are_gaussian(alike.mixture, points):
            return alike.mixture
    found = free.mixture
    if not (_has_samples_for_any_shapes(n, k, signal) and (signal or _are_blobs(found))):
        return None
    return found if _are_distinct(found, points) and _are_gaussian(found, points) else None


def by_a_mixture(points: np.ndarray, labels: Labels, signal: int) -> np.ndarray | None:
    """Return the probabilities, (k, n), under a mixture that describes the rows; else None.

    It starts from these labels, and from k-means. It lives in the `signal` directions that the data
    lie near. If that is 0, it lives in those that k centres span, and all others must be noise.
    """
    k, index = int(labels.max()) + 1, draws.subset(np.ones(len(points), bool), _FITTED)
    n, width = len(index), signal or max(k - 1, 2)
    if k == 1 or signal > points.shape[1]:
        return None
    if points.shape[1] <= width + 1:  # One direction alone cannot be told from noise.
        width = points.shape[1]
    if not (_has_samples_for_one_shape(n, k, width) or _has_samples_for_any_shapes(n, k, signal)):
        return None
    points = points - points.mean(axis=0, dtype=float)
    variances, directions = eigh(points.T @ points / len(points))
    if not variances[0] > 0:
        return None
    if width < len(variances) and not (signal or are_noise(variances[width:], len(points))):
        return None
    components = points @ directions[:, :width]
    white = components / (components.std(axis=0) + 1e-3 * np.sqrt(variances[0]))
    blobs = k_means(components[index], k, int(np.clip(k, *_RESTARTS)), _ROUNDS)
    starts = [labels[index], blobs]
    if signal:  # Its weaker directions may be those that tell the clusters apart.
        starts.append(k_means(white[index], k))
    elif width < len(variances) and _within(components[index], blobs) > _WIDEST * variances[width]:
        return None  # The leading directions hold more than centres, as the lighting of faces does.
    found = _mixture_of(white[index], starts, k, signal)
    return None if found is None else found.posterior(white)[0]
