"""Tell the header of a grid of cells from its samples, and give its columns."""

import re

import numpy as np

from jaxclar._files import numbers
from jaxclar._files.columns import ID_NAME, Column, Table
from jaxclar._files.dataset import ReadOptions
from jaxclar._files.grid import Row, find_grid
from jaxclar._files.truth import COLUMN_NAME
from jaxclar._validation.warning import listing

_LOOKED_AT = 200  # rows, and columns


def _has_header(grid: np.ndarray, corner: str) -> bool:
    top, columns = grid[0], grid[1:_LOOKED_AT, :_LOOKED_AT].T
    numeric = [j for j, one in enumerate(columns) if any(one) and not numbers.mostly_text(one)]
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
    counts = rising and numbers.count_up(figures) and figures[0] in ("0", "1")
    if counts and (fractional or len(steps) > 3):
        return True
    if rising and len(steps) > 1 and (fractional or (len(steps) > 3 and np.ptp(steps) == 0)):
        doubt = f"{corner} begins {listing(figures[:3])}, which may be a header or a sample"
        raise ValueError(f"{doubt}; pass --header or --no-header")
    return False


def _is_units(grid: np.ndarray) -> bool:
    """Return whether the row under the header has only words or dashes over the numbers."""
    below = grid[2:_LOOKED_AT, :_LOOKED_AT].T
    numeric = [any(map(numbers.is_number, one)) and not numbers.mostly_text(one) for one in below]
    above = grid[1, :_LOOKED_AT][numeric]
    if any(numbers.is_number(cell) or isinstance(cell, numbers.Formula) for cell in above):
        return False
    has_words = any(numbers.is_text(cell) or cell == "-" for cell in above)
    return has_words and (len(above) > 1 or not grid[1, 0])


def as_table(rows: list[Row], options: ReadOptions, semicolons: bool, notes: list[str]) -> Table:
    """Return the columns among a file's rows, under their names if they have a header."""
    lines, cells = zip(*find_grid(rows, options, notes), strict=True)
    is_turned, top = options.samples == "columns", 0
    grid = np.array(cells, object).T if is_turned else np.array(cells, object)

    def place(i: int, j: int) -> str:
        i, j = (j, i + top) if is_turned else (i + top, j)
        return f"line {lines[i]}, column {j + 1}"

    top = int(_has_header(grid, place(0, 0)) if options.header is None else options.header)
    # `write` puts an apostrophe before a name that a spreadsheet would run as a formula.
    names = [re.sub(r"^'(?= *[-=+@])", "", name) if top else "" for name in grid[0]]
    if top:
        notes.append(f"header: {listing([name for name in names if name], 4)}")
    if top and len(grid) > 2 and _is_units(grid):
        notes.append(f"skipped as units: {place(0, 0).split(', ')[is_turned]}")
        top = 2
    return Table(list(map(Column, names, grid[top:].T)), place, semicolons, is_turned)
