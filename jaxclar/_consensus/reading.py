"""The ways in which the rule reads the data: by angles, and with few features under a kernel."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxclar._arrays import columns, factors
from jaxclar._consensus import coding
from jaxclar._consensus.graphs import Factor, View
from jaxclar._samples import kernels
from jaxclar._samples.views import directions

_ANCHORS = 256


class Reading(NamedTuple):
    """What the rule's graphs are made from."""

    view: Callable[[bool, int], View]  # the rooted view or the plain one, for so many clusters
    own: Sequence[Factor] = ()  # two Z of a robust norm, in place of those of the plain view
    is_linear: bool = True  # or under a kernel, whose features are arbitrary
    flat: np.ndarray | None = None  # rows whose cosines rank neighbours as that kernel does

    def signal(self, k: int, after: int = 2) -> int:
        """Return how many directions the data lie near, or 0 if their spectrum has no gap."""
        return coding.spectral_gap(self.view(False, k).s, k, after) if self.is_linear else 0


def under_the_kernel(X: np.ndarray, response: np.ndarray) -> Reading:
    """Return the reading of the columns of X under the Gaussian kernel."""
    everyone = np.ones(X.shape[1], bool)
    features = kernels.fit_features(X, everyone, kernel="rbf", anchors=_ANCHORS)[0]
    unit = columns.unit_columns(features)[0]

    @functools.cache
    def of_width(width: int) -> View:
        basis = factors.leading_basis(unit, width=width)
        return View(basis.V, basis.s, basis.tail_energy, len(everyone), response)

    def view(_: bool, k: int) -> View:
        return of_width(min(directions(k), *unit.shape))

    return Reading(view, is_linear=False, flat=kernels.standardised_rows(X))
