"""Tell the header of a grid of cells from its samples, and give its columns."""

import re

import numpy as np

from jaxclar._files import numbers
from jaxclar._files.columns import ID_NAME, Column, Table
from jaxclar._files.dataset import ReadOptions, listing
from jaxclar._files.grid import Grid
from jaxclar._files.truth import COLUMN_NAME


def _has_header(grid: Grid) -> bool:
    top, body = grid.cells[0], grid.cells[1:201]
    columns = list(zip(*body, strict=True))
    if not columns:
        return False
    numeric = [
        j for j, cells in enumerate(columns) if any(cells) and not numbers.mostly_text(cells)
    ]
    names = [top[j] for j in numeric if numbers.is_text(top[j])]
    figures = [top[j] for j in numeric if numbers.is_number(top[j])]
    if not figures:
        return bool(names)
    # A header may itself be numbers: pandas writes 0, 1, 2, and spectra have wavelengths.
    named = any(ID_NAME.fullmatch(cell) or COLUMN_NAME.fullmatch(cell) for cell in top)
    steps = np.diff(numbers.integers(figures) or [])
    rising = len(steps) > 0 and bool((steps > 0).all())
    if named or (not top[0] and any(columns[0]) and rising):
        return True
    fractional = numbers.integers([columns[j][0] for j in numeric if columns[j][0]]) is None
    if (
        rising
        and numbers.count_up(figures)
        and figures[0] in ("0", "1")
        and (fractional or len(steps) > 3)
    ):
        return True
    if rising and len(steps) > 1 and (fractional or (len(steps) > 3 and np.ptp(steps) == 0)):
        raise ValueError(
            f"{grid.place(0, 0)} begins {listing(figures[:3])}, which may be a header or a "
            "sample; pass --header or --no-header"
        )
    return False


def _is_units(grid: Grid) -> bool:
    """Return whether the row under the header has only words or dashes over the numbers."""
    columns = list(zip(*grid.cells[2:202], strict=True))
    numeric = [
        any(map(numbers.is_number, cells)) and not numbers.mostly_text(cells) for cells in columns
    ]
    above = [cell for cell, wanted in zip(grid.cells[1], numeric, strict=False) if wanted]
    if any(numbers.is_number(cell) or isinstance(cell, numbers.Formula) for cell in above):
        return False
    return any(numbers.is_text(cell) or cell == "-" for cell in above) and (
        len(above) > 1 or not grid.cells[1][0]
    )


def as_table(grid: Grid, options: ReadOptions, has_semicolons: bool, notes: list[str]) -> Table:
    """Return the columns of a grid, under their names if it has a header."""
    top = int(_has_header(grid) if options.header is None else options.header)
    names = grid.cells[0] if top else [""] * len(grid.cells[0])
    names = [re.sub(r"^'(?= *[-=+@])", "", name) for name in names]  # which kept it from running
    if top:
        notes.append(f"header: {listing([name for name in names if name], 4)}")
    if top and len(grid.cells) > 2 and _is_units(grid):
        notes.append(f"skipped as units: {grid.place(1, 0).split(', ')[grid.transposed]}")
        top = 2
    cells = np.array(grid.cells, object)[top:]
    return Table(
        list(map(Column, names, cells.T)),
        lambda i, j: grid.place(i + top, j),
        lambda j: f"line {grid.lines[j]}" if grid.transposed else f"column {j + 1}",
        has_semicolons,
    )
