"""The clusters of the distinct samples, with the evidence for them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxclar._consensus import likelihood
from jaxclar._consensus.cuts import Cut
from jaxclar._consensus.graphs import Factor
from jaxclar._consensus.labels import Labels


class Answer(NamedTuple):
    """Labels, and the cuts that they came from. Groups that lie far apart need none."""

    labels: Labels
    cuts: Sequence[Cut] = ()
    partitions: Sequence[Sequence[Labels]] = ()  # those that voted, for each of the cuts
    Z: Factor | None = None  # that voted too
    probabilities: np.ndarray | None = None  # (k, n), if a mixture of Gaussians gave the labels

    @property
    def k(self) -> int:
        """The number of clusters."""
        return int(self.labels.max()) + 1

    @property
    def is_clear(self) -> bool:
        """Whether the labels needed no vote."""
        return not self.partitions

    @property
    def share(self) -> float:
        """The highest I / H of the labels in any graph."""
        return max(likelihood.of_labels(cut.graph, self.labels).share for cut in self.cuts)

    @property
    def gap(self) -> float:
        """The widest eigengap of the graphs."""
        return max(cut.gap for cut in self.cuts)

    @property
    def best(self) -> int:
        """The graph that the labels explain best. Within a thousandth, the later one wins."""
        fits = [likelihood.of_labels(cut.graph, self.labels).information for cut in self.cuts]
        return int(np.argmax(fits * 1.001 ** np.arange(len(fits)))) if fits else 0
