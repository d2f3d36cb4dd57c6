"""Thin an affinity to each sample's strongest edges, without building it whole."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array, namespace, top_k
from jaxclar._arrays.factors import Spectrum
from jaxclar._arrays.numerics import divide
from jaxclar._graph import cells
from jaxclar._graph.affinity import factor_rows, sharpen
from jaxclar._graph.edges import Edges
from jaxclar._runtime.compilation import compiled, if_large

_PROBES = 24  # tiles that an approximate search looks at
_LEAST_RECALL = 0.9  # of such a search; below it, all pairs are compared after all
_GROUP = 16  # the most cosines that are compared by their maximum first


class Style(NamedTuple):
    """Which edges a sample keeps, and how it weighs them."""

    neighbours: int
    # The paper's affinity joins x and -x, as a subspace does. A signed graph keeps only positive
    # cosines, as suits a cluster that is a cone or a blob.
    signed: bool = False
    tapered: bool = False  # whether the weights fall to 0 at the last edge, or are the paper's


class Neighbours(NamedTuple):
    """The samples with the largest cosines to each sample, nearest first."""

    samples: Array  # (n, count)
    cosines: Array  # (n, count), their absolute values; 0 where there is no such sample


def _strongest(cosines: Array, signed: bool, count: int) -> tuple[Array, Array]:
    """Return the indices and the strengths of the strongest entries of each row."""
    xp, (rows, n) = namespace(cosines), cosines.shape
    each, members = np.arange(rows)[:, None], xp.broadcast_to(xp.arange(n), (rows, n))
    if n > _GROUP * count:
        # They lie in the groups with the largest maxima, which are far cheaper to find.
        size = _GROUP if n > _GROUP**2 * count else _GROUP // 4
        grouped = cosines.reshape(rows, size, -1)
        tops = grouped.max(axis=1)
        best = top_k(tops if signed else xp.maximum(tops, -grouped.min(axis=1)), count)
        members = (best[:, None] + np.arange(0, n, n // size)[None, :, None]).reshape(rows, -1)
        cosines = cosines.ravel()[members + n * each]
    strengths = cosines if signed else abs(cosines)
    within = top_k(strengths, count)
    return members[each, within], xp.maximum(strengths[each, within], 0)


def nearest(rows: Array, *, signed: bool, count: int, approximate: bool = False) -> Neighbours:
    """Return the neighbours of each of some unit rows, by absolute cosines unless `signed`.

    Signed graphs are built where clusters are unclear, and there a lost neighbour matters. So their
    `approximate` search is checked on some rows, since cells cannot divide text, for one.
    """
    xp, n = namespace(rows), len(rows)
    references = xp.pad(rows, ((0, max(-n % _GROUP, count + 1 - n)), (0, 0)))

    def best(cosines: Array, origin: Array | None = None) -> tuple[Array, Array]:
        index, strengths = _strongest(cosines, signed, count + 1)
        index = index if origin is None else origin[index]
        return xp.minimum(index, n - 1).astype(np.int32), strengths

    exact = functools.partial(cells.every_pair, references=references, reduce=best)
    if approximate and n > _PROBES * cells.TILE:
        likely = cells.likely_pairs(rows, cells.make_cells(rows), _PROBES, best)
        checked = slice(None, None, -(-n // cells.TILE))
        recall = (likely[1][checked] >= exact(rows[checked])[1][:, -1:] - 1e-6).mean()
        is_poor = signed & (recall < _LEAST_RECALL)
        index, cosines = loops.replace_if(is_poor, lambda: exact(rows), likely)
    else:
        index, cosines = exact(rows)
    # Take each sample out of its own list, where a tie may have left it anywhere.
    is_past = xp.cumsum(index == np.arange(n)[:, None], axis=1)[:, :-1] > 0
    return Neighbours(*(xp.where(is_past, A[:, 1:], A[:, :-1]) for A in (index, cosines)))


nearest_anywhere = compiled(nearest, lambda rows: if_large(rows, products=len(rows) ** 2))


def _taper(cosines: np.ndarray) -> np.ndarray:
    """Return weights that are the excess of each cosine over the last one.

    They do not depend on how close the samples lie, and the first three are equal, so that a pair
    of near-copies cannot keep all of its weight to itself.
    """
    cap = np.where(cosines[:, :3] > 0, cosines[:, :3], 1).min(axis=1, keepdims=True)
    excess = np.maximum(np.minimum(cosines, cap) - cosines[:, -1:], 0)
    return np.where(cosines > 0, excess + 1e-9, 0)


def edge_weights(cosines: np.ndarray, style: Style, phi: float) -> np.ndarray:
    """Return each sample's weights, which sum to 1, for all but the last of its cosines."""
    weights = (_taper(cosines) if style.tapered else sharpen(cosines, phi))[:, :-1]
    return divide(weights, weights.sum(axis=1, keepdims=True))


def thinned_graph(K: Spectrum, neighbours: int, phi: float) -> Any:
    """Return the strongest edges of the paper's affinity, as one of SciPy's sparse matrices."""
    found = nearest(factor_rows(K), signed=False, count=int(neighbours) + 1)
    return Edges(found.samples[:, :-1], edge_weights(found.cosines, Style(neighbours), phi)).graph()
