"""Find the rectangular table among the rows of a file."""

import collections
import itertools
import operator
from typing import NamedTuple

from jaxclar._files.dataset import ReadOptions
from jaxclar._files.numbers import NO_VALUES, Formula, is_number, is_text
from jaxclar._validation.warning import listing

_SUMMARIES = {"total", "totals", "sum", "mean", "average", "grand total"}


class Row(NamedTuple):
    """The cells of one line."""

    line: int
    cells: list[str]

    @property
    def width(self) -> int:
        """How far its filled cells reach."""
        return len(self.cells) - len(list(itertools.takewhile(operator.not_, reversed(self.cells))))

    @property
    def numbers(self) -> int:
        """How many of its cells are numbers."""
        return sum(map(is_number, self.cells))

    @property
    def is_totals(self) -> bool:
        """Whether its first word is such as Total."""
        return next(filter(None, self.cells), "").lower().rstrip(":") in _SUMMARIES

    @property
    def is_words(self) -> bool:
        """Whether it holds text and nothing else."""
        return all(is_text(cell) for cell in self.cells if cell)


def _are_units(row: Row) -> bool:
    """Return whether a row holds units: names would differ, and stand in no brackets."""
    filled = [cell for cell in row.cells if cell]
    return len(set(filled)) < len(filled) or all(cell[0] in "([" for cell in filled)


def _start(rows: list[Row], width: int, transposed: bool) -> int:
    """Return how many rows above the table are titles and comments."""
    first = next(i for i, row in enumerate(rows) if row.width == width)
    while not transposed and rows[first].is_words and first + 1 < len(rows):
        below = rows[first + 1]  # a title may happen to be as wide as the table
        is_header = below.is_words and below.width == width and all(below.cells[1:width])
        if not is_header or (_are_units(below) and all(rows[first].cells[1:width])):
            break
        first += 1
    for i, row in enumerate(rows[:first]):
        filled = [cell for cell in row.cells if cell]
        is_prose = row.is_words or any(map(is_text, filled[1:])) or filled[0].startswith("#")
        is_sample = 2 * row.numbers > rows[first].numbers > 0 and not filled[0].startswith("#")
        if is_sample or not (is_text(filled[0]) and (is_prose or rows[first].is_words)):
            return i  # it looks like data, so its width is an error to report
    return first


def find_grid(rows: list[Row], options: ReadOptions, notes: list[str]) -> list[Row]:
    """Leave out blank rows, titles and a last row of totals, and insist on a rectangle."""
    rows, transposed = [row for row in rows if any(row.cells)], options.samples == "columns"
    if options.missing and not is_number(options.missing):  # a word would pass for text
        rows = [Row(i, ["NA" if c == options.missing else c for c in cells]) for i, cells in rows]
    numeric = [row for row in rows if any(map(is_number, row.cells))]
    if not numeric and any(isinstance(cell, Formula) for row in rows for cell in row.cells):
        raise ValueError(f"where numbers should be it has {NO_VALUES}")
    if not numeric:
        raise ValueError("it holds no numbers" if rows else "it is empty")
    counts = collections.Counter(row.width for row in numeric)
    width = max(counts, key=lambda width: (counts[width], width))
    if options.missing is not None:  # gaps at the ends of rows do not make them shorter
        usual = collections.Counter(len(row.cells) for row in numeric).most_common(1)[0][0]
        width = max(row.width for row in numeric if len(row.cells) == usual)
    start = _start(rows, width, transposed)
    above = rows[start - 1] if start else None
    if above and above.width == width - 1 > 1 and above.is_words and not rows[start].is_words:
        start -= 1  # R writes no name above its row names
        rows[start] = Row(above.line, ["", *above.cells])
    elif above and above.is_words and above.width > width and len(rows[start].cells) > width:
        start, width = start - 1, above.width  # a header over last columns that are mostly empty
    if start:
        lines = listing([str(row.line) for row in rows[:start]])
        notes.append(f"skipped as a title: line {lines}")
    rows = rows[start:]
    if rows[-1].is_totals:
        notes.append(f"skipped as a row of totals: line {rows.pop().line}")
    for row in rows:
        if row.width > width or len(row.cells) < width:
            fault = f"line {row.line} has {row.width} cells, but most lines have {width}"
            raise ValueError(f"{fault}; mend or delete that line")
    return [Row(line, cells[:width]) for line, cells in rows]
