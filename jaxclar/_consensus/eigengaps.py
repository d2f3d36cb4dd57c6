"""Evidence that singles out one number of clusters, from the spectra of some graphs.

A graph with k clear clusters has k Laplacian eigenvalues near zero, and then a gap. Gaps are
measured in logarithms. The graphs are built on a subset, because more samples would stretch a
cluster into two.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxclar._arrays import draws
from jaxclar._arrays.numerics import divide, squares, unit_rows
from jaxclar._consensus.cuts import FLOOR, embed
from jaxclar._consensus.graphs import SHARP, Factor, Tools
from jaxclar._runtime.host import in_threads

THIN, _THICK = SHARP._replace(neighbours=8), SHARP._replace(neighbours=16)
_LEAST_RANK = 2  # for each cluster; a graph whose Z has less does not count
_CLEAR, _WIDE, _FAINT = 3.0, 2.0, 0.6  # the least gap of each kind
_FEWEST = 5  # samples; a smaller group is a few near-copies, and no cluster
# A faint gap counts only between subspaces that intersect and are of similar sizes. The leading
# directions of the data hold less than this share of such clusters' eigenvectors, where they hold
# most of those of groups that simply lie apart, and that may well have clusters inside.
_INTERSECTING, _SIMILAR = 0.25, 0.75
_FIRM = 0.02  # A smaller eigenvalue shows that the clusters before it fall apart further.


class Gaps(NamedTuple):
    """The k that a clear, a wide and a faint gap show, or 0 where there is none."""

    clear: int
    wide: int
    faint: int
    falls_apart: bool  # whether the last graph has more loose pieces than were looked for
    widest: np.ndarray  # entry k - 1 is the widest gap after k eigenvalues


def find_gaps(
    factors: Sequence[Factor], ranks: Sequence[float], least: int, most: int, tools: Tools
) -> Gaps:
    """Judge the graphs of some Z, which have these ranks. The first two are also built thicker."""
    index = draws.subset(np.ones(len(factors[0].V), bool), max(1024, 32 * most))
    n, ks = len(index), np.arange(1, most + 1)
    directions = unit_rows(factors[0].V[index, :most].T)

    def judge(graph: tuple[int, bool]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the gap after each k, whether k clusters intersect, and the next eigenvalue."""
        i, is_thick = graph
        built = tools.graph(factors[i].rows[index], _THICK if is_thick else THIN)
        values, vectors = embed(built, most + 1, most + 1, tools.seed)
        shared = np.pad((directions @ vectors[:, :-1]) ** 2, ((0, most - len(directions)), (0, 0)))
        within = shared.cumsum(axis=0).cumsum(axis=1).diagonal()
        overlap = divide(within - 1, ks - 1)  # The mean is always shared.
        smallest = np.minimum.accumulate(divide(1.0, squares(vectors[:, :-1] ** 2, 0)))
        counts = (ks >= max(least, 2)) & (ks < n) & (ranks[i] >= _LEAST_RANK * ks)
        counts &= smallest >= np.minimum(_FEWEST, n / ks / 2)
        intersect = (overlap < _INTERSECTING) & (smallest * ks >= _SIMILAR * n)
        return np.diff(np.log(values + FLOOR)) * counts, intersect, values[1:] + FLOOR

    graphs = [(i, False) for i in range(len(factors))]
    graphs += [(i, True) for i in range(min(len(factors), 2))]
    gaps, intersect, following = map(np.array, zip(*in_threads(judge, graphs, n), strict=True))
    widest, faint = gaps.max(axis=0), (gaps * intersect).max(axis=0)
    faint *= (faint >= _WIDE) | (following[0] >= _FIRM)
    return Gaps(
        clear=int((ks * (widest >= _CLEAR)).max()),  # An earlier gap only groups the clusters.
        wide=int(widest.argmax()) + 1 if widest.max() >= _WIDE else 0,
        faint=int(faint.argmax()) + 1 if faint.max() >= _FAINT else 0,
        falls_apart=bool(following[len(factors) - 1, -1] < _FIRM),
        widest=widest,
    )
