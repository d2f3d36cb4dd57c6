"""The cosines between many rows and many others, a block at a time: all, or the likely large ones.

The approximation is an inverted file. A few rounds of k-means on absolute cosines put the
references into cells, and both sides are sorted by cell. A block of queries then meets only the
tiles of references whose cells its queries are closest to. That takes only products, sorts and
gathers.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclar._base import loops
from jaxclar._base.numerics import draw_indices, unit_rows
from jaxclar._base.sparse import order_by

T = TypeVar("T")

_BLOCK = 2**21  # cosines at a time
TILE = 128  # references in a tile, about as many as in a cell, and queries in a block
_ROUNDS = 4  # of k-means


class Cells(NamedTuple):
    """References in the order of their cells."""

    centres: Array  # (cells, r)
    tiles: Array  # (tiles, TILE, r)
    index: Array  # type: ignore[assignment]  # (tiles, TILE), where each came from
    cell: Array  # (tiles, TILE)


def every_pair(queries: Array, references: Array, reduce: Callable[[Array], T]) -> T:
    """Gather the rows that `reduce` gives for each block of cosines."""
    size = min(len(queries), max(TILE, _BLOCK // len(references)))
    return loops.by_blocks(
        lambda start: reduce(lax.dynamic_slice_in_dim(queries, start, size) @ references.T),
        len(queries),
        size,
    )


def _nearest_centre(rows: Array, centres: Array) -> Array:
    return every_pair(rows, centres, lambda cosines: lax.argmax(jnp.abs(cosines), 1, jnp.int32))


def make_cells(references: Array) -> Cells:
    """Sort the references into cells. Rows of zeros go last."""
    n, real = len(references), (references != 0).any(axis=1)
    count = -(-n // TILE)

    def improve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        centres = carry[0]
        cell = _nearest_centre(references, centres)
        aligned = references * jnp.sign(jnp.sum(references * centres[cell], axis=1))[:, None]
        return unit_rows(jnp.zeros_like(centres).at[cell].add(aligned)), cell

    first = references[draw_indices(real, count)], jnp.zeros(n, jnp.int32)
    centres, cell = loops.fori_loop(0, _ROUNDS, improve, first)
    order, spare = order_by(jnp.where(real, cell, count), count), (0, count * TILE - n)
    return Cells(
        centres,
        jnp.pad(references[order], (spare, (0, 0))).reshape(count, TILE, -1),
        jnp.pad(order, spare).reshape(count, TILE),
        jnp.pad(cell[order], spare).reshape(count, TILE),
    )


def likely_pairs(
    queries: Array, cells: Cells, probes: int, reduce: Callable[[Array, Array], T]
) -> T:
    """As `every_pair`, with `probes` tiles for each block. `reduce` also gets their indices."""
    n, size = len(queries), min(len(queries), TILE)
    order = order_by(_nearest_centre(queries, cells.centres), len(cells.centres))
    filled = (cells.tiles != 0).any(axis=2)

    def block(start: Array) -> T:
        rows = queries[lax.dynamic_slice_in_dim(order, start, size)]
        closest = lax.top_k(jnp.abs(rows @ cells.centres.T), min(probes, len(cells.centres)))[1]
        # A query wants its closest cell far more than its next, so every query gets its own cell.
        wishes = jnp.broadcast_to(jnp.arange(1.0, closest.shape[1] + 1) ** -3, closest.shape)
        wanted = jnp.zeros(len(cells.centres), jnp.float32).at[closest].add(wishes.astype("f4"))
        worth = jnp.where(filled, jnp.sqrt(wanted)[cells.cell], 0)
        tiles = lax.top_k(worth.max(axis=1) + worth.mean(axis=1), closest.shape[1])[1]
        references = cells.tiles[tiles].reshape(-1, queries.shape[1])
        return reduce(rows @ references.T, cells.index[tiles].ravel())

    place = jnp.zeros_like(order).at[order].set(lax.iota(jnp.int32, n))
    return jax.tree.map(lambda found: found[place], loops.by_blocks(block, n, size))
