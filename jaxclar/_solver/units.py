"""The unit in which Algorithm 1 measures the data.

One mu serves both J = Z, which has no unit, and X = XZ + E, which has that of X. The paper's
schedule balances the two for data whose largest entry is 1, so the solver scales all data to that.
"""

import numpy as np

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array, namespace, stop_gradient
from jaxclar._arrays.numerics import length
from jaxclar._penalties.base import Leeway, Penalty

_GROSS = 10  # An entry is an outlier if under a tenth of the entries come within a tenth of it.
_STEPS_AN_OCTAVE = 16


def unit_of(X: Array) -> Array:
    """Return the largest absolute entry that is no outlier, rounded to a power of 2^(1/16).

    The rounding leaves data near 1 exactly as they are, and gives the unit no derivative. Zeros do
    not count, so neither does padding.
    """
    xp, X = namespace(X), stop_gradient(X)
    nonzero = xp.count_nonzero(X != 0)

    def is_outlier(top: Array) -> Array:
        least = top / _GROSS  # Both signs are counted apart, since `abs` would copy X.
        return xp.count_nonzero(least < X) + xp.count_nonzero(-least > X) < nonzero // _GROSS

    def next_lower(top: Array) -> Array:
        return xp.where(abs(X) < top / 2, abs(X), 0).max()

    largest = xp.maximum(X.max(), -X.min())
    top = loops.while_loop(lambda top: (top > 0) & is_outlier(top), next_lower, largest)
    octaves = xp.log2(xp.where(top > np.finfo(X.dtype).tiny ** 0.5, top, 1))
    return xp.exp2(xp.round(octaves * _STEPS_AN_OCTAVE) / _STEPS_AN_OCTAVE)


def unit_of_kernel(features: Array) -> Array:
    """Return the root of a kernel's largest entry, since its features are in an arbitrary basis."""
    return unit_of(length(features, axis=0))


class InUnits(Penalty):
    """A penalty of a unit times its argument. Its parameters are that penalty and the unit."""

    @property
    def _is_entrywise(self) -> bool:  # type: ignore[override]
        return self.parameters[0]._is_entrywise

    @property
    def _ignores_left_rotation(self) -> bool:  # type: ignore[override]
        return self.parameters[0]._ignores_left_rotation

    def _unweighted_value(self, A: Array) -> Array:
        penalty, unit = self.parameters
        return penalty._value(unit * A)

    def _unweighted_prox(self, A: Array, mu: Array, leeway: Leeway) -> Array:
        penalty, unit = self.parameters
        return penalty._prox(unit * A, mu / unit / unit, leeway) / unit


def error_term(lam: Array, norm: Penalty, unit: Array) -> tuple[Array, Penalty]:
    """Return the weight and the norm that give E / unit the cost that E has."""
    if norm._degree is None:
        return lam, InUnits((norm, unit))
    return lam * unit**norm._degree, norm
