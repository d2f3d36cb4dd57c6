"""The cosines between many rows and many others, a block at a time: all, or the likely large ones.

The approximation is an inverted file. A few rounds of k-means put the references into cells, and
both sides are sorted by cell. A block of queries then meets only the tiles of references whose
cells its queries are closest to. That takes only products, sorts and gathers.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxclar._arrays import draws, loops
from jaxclar._arrays.backend import Array, is_jax, namespace, put, segment_sum, top_k
from jaxclar._arrays.numerics import unit_rows
from jaxclar._graph.kmeans import lloyd
from jaxclar._runtime.host import in_threads

T = TypeVar("T")

_BLOCK = 2**19  # cosines at a time, which stay in a CPU's cache
TILE = 128  # references in a tile, about as many as in a cell, and the fewest queries in a block
_ROUNDS = 3  # of k-means


class Cells(NamedTuple):
    """References in the order of their cells."""

    centres: Array  # (cells, r)
    tiles: Array  # (tiles, TILE, r)
    origin: Array  # (tiles, TILE), the index of each reference
    cell: Array  # (tiles, TILE)


def queries_at_a_time(references: int, is_on_device: bool = False) -> int:
    """Return how many rows a block of cosines has."""
    return max(2 * TILE, _BLOCK * (128 if is_on_device else 1) // references)


def every_pair(queries: Array, references: Array, reduce: Callable[[Array], T]) -> T:
    """Join the rows that `reduce` gives for each block of cosines."""
    is_on_device = is_jax(queries, references) and jax.default_backend() != "cpu"
    size = queries_at_a_time(len(references), is_on_device)
    return loops.by_blocks(lambda rows: reduce(rows @ references.T), queries, size, run=in_threads)


def _nearest_centre(rows: Array, centres: Array) -> Array:
    return every_pair(rows, centres, lambda cosines: abs(cosines).argmax(axis=1))


def make_cells(references: Array) -> Cells:
    """Sort the references into cells, in which x and -x lie together. Rows of zeros go last."""
    xp, n, real = namespace(references), len(references), (references != 0).any(axis=1)
    count = -(-n // TILE)
    one_sided = xp.where(references[:, :1] < 0, -references, references)
    seeds = one_sided[draws.subset(real, count)][None]
    centres = unit_rows(lloyd(one_sided, real, count, seeds, _ROUNDS)[0][0])
    cell = _nearest_centre(references, centres)
    order, spare = xp.argsort(xp.where(real, cell, count), stable=True), (0, count * TILE - n)
    return Cells(
        centres,
        xp.pad(references[order], (spare, (0, 0))).reshape(count, TILE, -1),
        xp.pad(order, spare).reshape(count, TILE),
        xp.pad(cell[order], spare).reshape(count, TILE),
    )


def likely_pairs(queries: Array, cells: Cells, probes: int, reduce: Callable[..., T]) -> T:
    """Do as `every_pair`, but on `probes` tiles a block. `reduce` also gets their indices."""
    xp, count = namespace(queries, cells), len(cells.centres)
    order = xp.argsort(_nearest_centre(queries, cells.centres), stable=True)
    filled, probes = (cells.tiles != 0).any(axis=2), min(probes, count)
    # A query wants its closest cell far more than its next, so every query gets its own cell.
    wishes = np.arange(1, probes + 1, dtype=np.float32) ** -3

    def block(index: Array) -> T:
        rows = queries[index]
        closest = top_k(abs(rows @ cells.centres.T), probes)
        wanted = segment_sum(xp.broadcast_to(wishes, closest.shape), closest, count)
        worth = xp.sqrt(wanted)[cells.cell] * filled
        tiles = top_k(worth.max(axis=1) + worth.mean(axis=1), probes)
        references = cells.tiles[tiles].reshape(-1, queries.shape[1])
        return reduce(rows @ references.T, cells.origin[tiles].ravel())

    place, half_a_cell = put(order, order, xp.arange(len(order))), len(queries) // count // 2
    found = loops.by_blocks(block, order, max(TILE, half_a_cell), run=in_threads)
    return jax.tree.map(lambda A: A[place], found)
