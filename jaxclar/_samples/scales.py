"""Keep a few huge features, or a large common offset, from making all the samples point one way."""

import numpy as np

from jaxclar._arrays import columns, draws
from jaxclar._arrays.backend import Array
from jaxclar._arrays.columns import Data
from jaxclar._arrays.numerics import divide, length
from jaxclar._runtime import host

_LOOKED_AT = 256  # samples
_APART = 50  # the least ratio of energies between the huge features and the next
_NEARLY_ALL = 0.98  # of the energy, which they hold
_KEPT = 4  # times the energy of all the others, which they keep
_LARGE_OFFSET, _KEPT_OFFSET = 30, 3  # times the spread
_HEIGHT = 2  # of a homogeneous coordinate, over the other entries, as in the paper's tracks


def _weights(sizes: np.ndarray) -> np.ndarray:
    """Return the weights for features of these typical sizes."""
    energy, weights = sizes.astype(float) ** 2, np.ones(len(sizes))
    order = np.argsort(-energy)[: np.count_nonzero(energy)]
    few = np.arange(1, min(max(3, len(order) // 10), len(order) // 3) + 1)
    is_step = energy[order[few - 1]] > _APART * energy[order[few]]
    counts = few[is_step & (np.cumsum(energy[order])[few - 1] > _NEARLY_ALL * energy.sum())]
    if len(counts):
        huge, rest = np.split(order, counts[-1:])
        weights[huge] = np.sqrt(
            np.minimum(_KEPT * energy[rest].sum() / len(huge) / energy[huge], 1)
        )
    return weights


def _some(X: Data, mask: Array) -> tuple[Data, Array]:
    """Return a draw of the samples, and weights that take their mean."""
    index = draws.subset(mask, _LOOKED_AT)
    return X[:, index], divide(mask[index], mask[index].sum()).astype(X.dtype)


def feature_weights(X: Data, mask: Array) -> Array:
    """Return a weight for each feature. It is 1, unless a few are so large that no other counts."""
    some, shares = _some(X, mask)
    sizes = abs(columns.unit_columns(some)[0]) @ shares  # at unit length a wild entry counts little
    return host.callback(_weights, np.ones(X.shape[0], np.float32), sizes).astype(X.dtype)


def offset(X: Array, mask: Array) -> Array:
    """Return what to subtract from every sample. For most data that is 0.

    A mean that dwarfs the spread is cut back. And if the last feature alone is constant, these are
    homogeneous coordinates, in which a shift keeps subspaces. They are centred, and the constant
    is sized to suit the other entries (Hartley, 1997), so pixels give what any other unit gives.
    """
    some, shares = _some(X, mask)
    mean = some @ shares
    spread = length((some - mean[:, None]) * shares[None, :] ** 0.5)
    ratio = divide(spread, length(mean))
    excess = mean * (1 - _KEPT_OFFSET * ratio) * (ratio * _LARGE_OFFSET < 1) * (ratio > 0)

    is_zero, is_last = ~some.any(axis=0), np.arange(len(X)) == len(X) - 1
    is_constant = ((some == some[:, is_zero.argmin(), None]) | is_zero[None, :]).all(axis=1)
    is_homogeneous = (is_constant == is_last).all() & (mean[-1] != 0) & (len(X) > 1)
    normalising = mean - is_last * (_HEIGHT * spread / len(X) ** 0.5)
    return excess * ~is_homogeneous + normalising * is_homogeneous
