"""Lines and planes that together fill a few features.

The spectrum of such data has no gap to show that they are subspaces. Nor has their graph, since the
directions in a plane form a ring, which is as easy to cut as any long curve. But each of them is
flatter than the whole, and the parts of one are coded more briefly together than apart.
"""

import numpy as np

from jaxclar._arrays import draws
from jaxclar._arrays.numerics import eigh, unit_rows
from jaxclar._consensus.coding import Gaussians
from jaxclar._consensus.labels import Labels, by_first_appearance
from jaxclar._consensus.merging import agglomerate

_LOOKED_AT = 2048  # samples
_FEWEST_PIECES, _MOST_PIECES = 8, 24  # to begin with
_SAMPLES_A_FEATURE = 2  # in a piece, on average, to tell its covariance from
_ROUNDS = 3  # of joining pieces, and before each of moving samples
_PRECISION = 1e-3  # of the code, as a share of the usual entry
_THIN = 9  # In some direction, the data as a whole have so many times a flat cluster's variance.


def _price(points: np.ndarray) -> float:
    """Return the nats of one more cluster: half of log n for each parameter (Schwarz, 1978)."""
    n, m = points.shape
    return m * (m + 1) / 2 * np.log(n) / 2


def _nats(points: np.ndarray, groups: Gaussians) -> np.ndarray:
    """Return what each sample takes under each group's Gaussian, with its label, (k, n)."""
    covariances = groups.scatters / groups.sizes[:, None, None] + np.eye(points.shape[1])
    distances = np.vecdot(points @ np.linalg.inv(covariances), points)
    return ((distances.T + np.linalg.slogdet(covariances)[1]) / 2 - np.log(groups.sizes)).T


def _moved(points: np.ndarray, labels: Labels) -> Labels:
    """Give each sample the cluster that codes it most briefly. One not worth its price ends."""
    nats = _nats(points, Gaussians(points, labels))
    if len(nats) > 1:
        best, second = np.partition(nats, 1, axis=0)[:2]
        worth = np.bincount(nats.argmin(axis=0), second - best, len(nats))
        if worth.min() < _price(points):
            nats[worth.argmin()] = np.inf
    return by_first_appearance(nats.argmin(axis=0))


def _joined(points: np.ndarray, labels: Labels) -> Labels:
    """Join clusters down to the shortest code."""
    groups = Gaussians(points, labels)
    levels = agglomerate(groups, 1)
    ks = np.array(list(levels))
    nats = len(points) * np.array(groups.lengths) + ks * _price(points)
    return levels[ks[nats.argmin()]][labels]


def _shares(points: np.ndarray) -> np.ndarray:
    """Return the share of the energy in each principal direction."""
    variances = eigh(points.T @ points / len(points))[0] + 1
    return variances / variances.sum()


def _is_shorter(points: np.ndarray, labels: Labels, rival: Labels) -> bool:
    """Return whether labels code the samples more briefly, and by enough for any more clusters."""
    ours, theirs = (Gaussians(points, by_first_appearance(one)) for one in (labels, rival))
    more = max(len(ours.sizes) - len(theirs.sizes), 0)
    return len(points) * (theirs.lengths[0] - ours.lengths[0]) > more * _price(points)


def by_flats(X: np.ndarray, rival: Labels) -> np.ndarray | None:
    """Return the probabilities, (k, n), that the columns of X lie in each subspace.

    It is None unless all the clusters are flat, and code the samples more briefly than the rival's.
    """
    points = X.T / (_PRECISION * np.sqrt(np.mean(X.astype(float) ** 2)))
    index = draws.subset(np.ones(len(points), bool), _LOOKED_AT)
    drawn, count = points[index], min(len(index) // (_SAMPLES_A_FEATURE * len(X)), _MOST_PIECES)
    if count < _FEWEST_PIECES:
        return None
    seeds = unit_rows(drawn[draws.subset(np.ones(len(drawn), bool), count)])
    labels = by_first_appearance(abs(drawn @ seeds.T).argmax(axis=1))
    for _ in range(_ROUNDS):
        for _ in range(_ROUNDS):
            labels = _moved(drawn, labels)
        labels = _joined(drawn, labels)
    whole, clusters = _shares(drawn), (drawn[labels == one] for one in np.unique(labels))
    are_flat = all((_THIN * _shares(one) < whole).any() for one in clusters)
    if not (are_flat and _is_shorter(drawn, labels, rival[index])):
        return None
    nats = _nats(points, Gaussians(drawn, labels))
    odds = np.exp(nats.min(axis=0) - nats)
    return odds / odds.sum(axis=0)
