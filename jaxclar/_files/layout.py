"""Find the table among the rows of a sheet or a text: its title, header, units and totals."""

import collections
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxclar._files import numbers
from jaxclar._files.columns import ID_NAME, Table
from jaxclar._files.numbers import Formula, is_number, is_text
from jaxclar._files.source import Source
from jaxclar._files.truth import COLUMN_NAME
from jaxclar._validation.warning import listing

_TOTALS = {"total", "totals", "sum", "mean", "average", "grand total"}
_LOOKED_AT = 200  # rows, and columns


class Row(NamedTuple):
    """The cells of one line."""

    line: int
    cells: list[str]

    @property
    def width(self) -> int:
        """How far its filled cells reach."""
        return next((j for j in range(len(self.cells), 0, -1) if self.cells[j - 1]), 0)

    @property
    def filled(self) -> list[str]:
        """The cells that are not empty."""
        return list(filter(None, self.cells))

    @property
    def is_words(self) -> bool:
        """Whether it holds text and nothing else."""
        return all(map(is_text, self.filled))


def _title_rows(rows: list[Row], width: int, is_turned: bool) -> int:
    """Return how many rows above the table are titles and comments."""
    first = next(i for i, row in enumerate(rows) if row.width == width)
    while not is_turned and rows[first].is_words and first + 1 < len(rows):
        below = rows[first + 1]  # A title may happen to be as wide as the table.
        is_header = below.is_words and below.width == width and all(below.cells[1:width])
        # Names would differ, and stand in no brackets.
        repeat = len(set(below.filled)) < len(below.filled)
        are_units = repeat or all(cell[0] in "([" for cell in below.filled)
        if not is_header or (are_units and all(rows[first].cells[1:width])):
            break
        first += 1
    usual = sum(map(is_number, rows[first].cells))
    for i, row in enumerate(rows[:first]):
        is_comment = row.filled[0].startswith("#")
        is_prose = row.is_words or any(map(is_text, row.filled[1:])) or is_comment
        is_sample = 2 * sum(map(is_number, row.cells)) > usual > 0 and not is_comment
        if is_sample or not (is_text(row.filled[0]) and (is_prose or rows[first].is_words)):
            return i  # It looks like data, so its width is an error to report.
    return first


def require_width(rows: Iterable[Row], width: int) -> None:
    """Refuse a row that is cut short, or that has a cell beyond the table."""
    for row in rows:
        if row.width > width or len(row.cells) < width:
            fault = f"line {row.line} has {row.width} cells, but most lines have {width}"
            raise ValueError(f"{fault}; mend or delete that line")


def _rectangle(rows: list[Row], source: Source) -> pd.DataFrame:
    """Leave out blank rows, titles and a last row of totals."""
    rows, missing = [row for row in rows if any(row.cells)], source.options.missing
    if missing and not is_number(missing):  # A word would pass for text.
        rows = [Row(i, ["NA" if c == missing else c for c in cells]) for i, cells in rows]
    numeric = [row for row in rows if any(map(is_number, row.cells))]
    if not numeric and any(isinstance(cell, Formula) for row in rows for cell in row.cells):
        raise ValueError(f"where numbers should be it has {numbers.NO_VALUES}")
    if not numeric:
        raise ValueError("it holds no numbers" if rows else "it is empty")
    counts = collections.Counter(row.width for row in numeric)
    width = max(counts, key=lambda width: (counts[width], width))
    if missing is not None:  # Gaps at the ends of rows do not make them shorter.
        usual = collections.Counter(len(row.cells) for row in numeric).most_common(1)[0][0]
        width = max(row.width for row in numeric if len(row.cells) == usual)
    start = _title_rows(rows, width, source.options.samples == "columns")
    if start and (above := rows[start - 1]).is_words:
        if above.width == width - 1 > 1 and not rows[start].is_words:
            start -= 1  # R writes no name above its row names.
            rows[start] = Row(above.line, ["", *above.cells])
        elif above.width > width and len(rows[start].cells) > width:
            start, width = start - 1, above.width  # The last columns are mostly empty.
    if start:
        source.notes.append(f"skipped as a title: line {listing(row.line for row in rows[:start])}")
    if rows[-1].filled[0].lower().rstrip(":") in _TOTALS:
        source.notes.append(f"skipped as a row of totals: line {rows.pop().line}")
    require_width(rows := rows[start:], width)
    lines = pd.Index([row.line for row in rows], name="line")
    cells = np.array([row.cells[:width] for row in rows], object)
    return pd.DataFrame(cells, lines, pd.RangeIndex(1, width + 1, name="column"), object)


def _has_header(grid: np.ndarray, corner: str) -> bool:
    top, columns = grid[0], grid[1:_LOOKED_AT, :_LOOKED_AT].T
    numeric = [j for j, one in enumerate(columns) if any(one) and not numbers.mostly_text(one)]
    figures = [top[j] for j in numeric if is_number(top[j])]
    if not figures:
        return any(is_text(top[j]) for j in numeric)
    # A header may itself be numbers: pandas writes 0, 1, 2, and spectra have wavelengths.
    is_named = any(ID_NAME.fullmatch(cell) or COLUMN_NAME.fullmatch(cell) for cell in top)
    steps = numbers.steps(figures)
    if is_named or not len(steps) or (steps <= 0).any():
        return is_named
    over_fractions = not all(re.fullmatch(r"(-?[0-9]+)?", columns[j][0]) for j in numeric)
    counts = (steps == 1).all() and figures[0] in ("0", "1")
    if (not top[0] and any(columns[0])) or (counts and (over_fractions or len(steps) > 3)):
        return True
    if len(steps) > 1 and (over_fractions or (len(steps) > 3 and np.ptp(steps) == 0)):
        doubt = f"{corner} begins {listing(figures[:3])}, which may be a header or a sample"
        raise ValueError(f"{doubt}; pass --header or --no-header")
    return False


def _has_units(grid: np.ndarray) -> bool:
    """Return whether the row under the header has only words or dashes over the numbers."""
    below = grid[2:_LOOKED_AT, :_LOOKED_AT].T
    numeric = [any(map(is_number, one)) and not numbers.mostly_text(one) for one in below]
    above = grid[1, :_LOOKED_AT][numeric]
    if any(is_number(cell) or isinstance(cell, Formula) for cell in above):
        return False
    has_words = any(is_text(cell) or cell == "-" for cell in above)
    return has_words and (len(above) > 1 or not grid[1, 0])


def as_table(rows: list[Row], mark: str, source: Source) -> Table:
    """Return the samples among a file's rows, with the names in their header if there is one."""
    frame, options = _rectangle(rows, source), source.options
    frame = frame.T if options.samples == "columns" else frame
    grid, axis = frame.to_numpy(), frame.index
    if not (
        _has_header(grid, f"{axis.name} {axis[0]}") if options.header is None else options.header
    ):
        return Table(frame, [""] * frame.shape[1], {}, mark)
    # The command's writer puts an apostrophe before a name that a spreadsheet would run.
    names = [re.sub(r"^'(?= *[-=+@])", "", name) for name in grid[0]]
    source.notes.append(f"header: {listing(filter(None, names), 4)}")
    if has_units := len(grid) > 2 and _has_units(grid):
        source.notes.append(f"skipped as units: {axis.name} {axis[1]}")
    return Table(frame.iloc[1 + has_units :], names, {}, mark)
